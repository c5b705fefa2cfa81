/* `ports`. */
#include "gateway/cli/output.h"

#include <glob.h>
#include <libserialport.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

/* The name under which the adapter is found again, whatever number it gets next time. */
static json_t *stable_name_of(const char *port)
{
    glob_t links;
    json_t *name = NULL;
    if (glob("/dev/serial/by-id/*", 0, NULL, &links) == 0) {
        for (size_t i = 0; i < links.gl_pathc && !name; i++) {
            char target[PATH_MAX];
            if (realpath(links.gl_pathv[i], target) && strcmp(target, port) == 0)
                name = json_text(links.gl_pathv[i]);
        }
    }
    globfree(&links);
    return name;
}

/* An adapter chooses these words, and must not get to steer the terminal with them. */
static json_t *printable(const char *text)
{
    char copy[256];
    if (!text)
        return NULL;
    snprintf(copy, sizeof copy, "%s", text);
    for (char *each = copy; *each != '\0'; each++)
        if ((unsigned char)*each < ' ')
            *each = ' ';
    return json_text(copy);
}

static json_t *describe(const struct sp_port *port)
{
    int vendor = 0;
    int product = 0;
    char usb_id[16];
    bool is_usb = sp_get_port_usb_vid_pid(port, &vendor, &product) == SP_OK;
    snprintf(usb_id, sizeof usb_id, "%04x:%04x", vendor & 0xFFFF, product & 0xFFFF);
    // clang-format off
    return json_pack("{s:o, s:o?, s:o?, s:s?, s:o?, s:o?, s:o?}",
                     "port", json_text(sp_get_port_name(port)),
                     "stable_name", stable_name_of(sp_get_port_name(port)),
                     "description", printable(sp_get_port_description(port)),
                     "usb_id", is_usb ? usb_id : NULL,
                     "manufacturer", printable(sp_get_port_usb_manufacturer(port)),
                     "product", printable(sp_get_port_usb_product(port)),
                     "serial", printable(sp_get_port_usb_serial(port)));
    // clang-format on
}

static void print_ports(const json_t *report)
{
    const json_t *ports = json_object_get(report, "ports");
    for (size_t i = 0; i < json_array_size(ports); i++) {
        const json_t *port = json_array_get(ports, i);
        printf("%-16s%s", text_in(port, "port"), text_in(port, "description"));
        if (text_in(port, "usb_id")[0] != '\0')
            printf(" (USB %s %s)", text_in(port, "usb_id"), text_in(port, "manufacturer"));
        if (text_in(port, "stable_name")[0] != '\0')
            printf("\n%-16sin a configuration, write %s", "", text_in(port, "stable_name"));
        putchar('\n');
    }
    if (json_array_size(ports) == 0)
        fputs("There are no serial ports. Plug in the adapter; `dmesg` then shows its name.\n",
              stderr);
}

static enum exit_code run(struct invocation *invocation)
{
    json_t *list = json_array();
    struct sp_port **ports = NULL;
    /* A container may have no /sys/class/tty at all, which libserialport calls a failure. */
    if (sp_list_ports(&ports) == SP_OK) {
        for (struct sp_port **each = ports; *each; each++)
            json_array_append_new(list, describe(*each));
        sp_free_port_list(ports);
    }
    print_report(invocation, json_pack("{s:o}", "ports", list), print_ports);
    return EXIT_DONE;
}

const struct command ports_command = {
    .name = "ports",
    .summary = "List the serial ports, with their USB names",
    .usage = "[--json]",
    .example = "ports",
    .options = {json_option},
    .run = run,
};
