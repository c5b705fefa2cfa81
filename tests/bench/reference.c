/* Usage: reference PORT. The least that a libmodbus server can be: registers in memory, select().
 */
#include <modbus.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/select.h>
#include <unistd.h>

static void serve(modbus_t *modbus, modbus_mapping_t *registers, int fd, fd_set *open)
{
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    modbus_set_socket(modbus, fd);
    int length = modbus_receive(modbus, request);
    if (length < 0 || modbus_reply(modbus, request, length, registers) < 0) {
        close(fd);
        FD_CLR(fd, open);
    }
}

int main(int argc, char **argv)
{
    modbus_t *modbus =
        argc == 2 ? modbus_new_tcp("127.0.0.1", (int)strtol(argv[1], NULL, 10)) : NULL;
    modbus_mapping_t *registers = modbus_mapping_new(0, 0, 256, 256);
    int listening = modbus && registers ? modbus_tcp_listen(modbus, 512) : -1;
    const int on = 1;
    if (listening < 0 || setsockopt(listening, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) != 0) {
        perror("reference");
        return EXIT_FAILURE;
    }
    fd_set open;
    FD_ZERO(&open);
    FD_SET(listening, &open);
    for (int highest = listening;;) {
        fd_set ready = open;
        if (select(highest + 1, &ready, NULL, NULL, NULL) < 0)
            return EXIT_FAILURE;
        for (int fd = listening + 1; fd <= highest; fd++)
            if (FD_ISSET(fd, &ready))
                serve(modbus, registers, fd, &open);
        int client = FD_ISSET(listening, &ready) ? accept(listening, NULL, NULL) : -1;
        if (client >= 0 && client < FD_SETSIZE) {
            FD_SET(client, &open);
            highest = client > highest ? client : highest;
        }
    }
}
