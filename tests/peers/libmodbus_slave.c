/* An RTU slave as many small devices are built: libmodbus's loop, with all its defaults. */
#include <errno.h>
#include <modbus.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    REGISTERS = 100
};

int main(int argc, char **argv)
{
    modbus_t *context = argc == 3 ? modbus_new_rtu(argv[1], 9600, 'N', 8, 1) : NULL;
    modbus_mapping_t *memory = modbus_mapping_new(0, 0, REGISTERS, 0);
    if (!context || !memory || modbus_set_slave(context, (int)strtol(argv[2], NULL, 10)) != 0 ||
        modbus_connect(context) != 0) {
        perror("usage: libmodbus-slave PORT ADDRESS");
        return EXIT_FAILURE;
    }
    for (int i = 0; i < REGISTERS; i++)
        memory->tab_registers[i] = (uint16_t)(1000 + i);
    puts("ready");
    fflush(stdout);
    for (;;) {
        uint8_t request[MODBUS_RTU_MAX_ADU_LENGTH];
        int length = modbus_receive(context, request);
        if (length > 0)
            modbus_reply(context, request, length, memory);
        else if (length < 0 && (errno == EIO || errno == ECONNRESET))
            return EXIT_SUCCESS;
    }
}
