/* `ports`. */
#include "gateway/cli/output.h"
#include "gateway/cli/stable_name.h"

#include <libserialport.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

static json_t *stable_name_of(const char *port)
{
    char name[PATH_MAX];
    return find_stable_name(port, name, sizeof name) ? json_text(name) : NULL;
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

/* ttyS2 goes before ttyS10. */
static int compare_names(const void *one, const void *other)
{
    return strverscmp(sp_get_port_name(*(struct sp_port *const *)one),
                      sp_get_port_name(*(struct sp_port *const *)other));
}

/* In a container, /sys shows all of the host's ports. */
static bool has_node(const struct sp_port *port)
{
    struct stat node;
    return stat(sp_get_port_name(port), &node) == 0 && S_ISCHR(node.st_mode);
}

static enum exit_code run(struct invocation *invocation)
{
    json_t *list = json_array();
    struct sp_port **ports = NULL;
    /* A container may have no /sys/class/tty at all, which libserialport calls a failure. */
    if (sp_list_ports(&ports) == SP_OK) {
        size_t count = 0;
        while (ports[count])
            count++;
        qsort(ports, count, sizeof(struct sp_port *), compare_names);
        for (size_t i = 0; i < count; i++)
            if (has_node(ports[i]))
                json_array_append_new(list, describe(ports[i]));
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
