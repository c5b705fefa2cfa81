#include "gateway/server/private.h"

#include "keller/bytes.h"

enum {
    EXCEPTION_FLAG = 0x80
};

void reply_registers(struct client *client, uint16_t *registers)
{
    const struct request *request = &client->request;
    modbus_mapping_t window = {
        .start_registers = request->first,
        .nb_registers = request->count,
        .start_input_registers = request->first,
        .nb_input_registers = request->count,
    };
    window.tab_registers = window.tab_input_registers = registers;
    /* The request's form has been checked: on a bad one modbus_reply() would sleep and flush. */
    modbus_t *modbus = client->server->modbus;
    modbus_set_socket(modbus, client->fd);
    client->is_broken |= modbus_reply(modbus, request->adu, (int)request->length, &window) <= 0;
}

static void send_pdu(struct client *client, uint8_t function, const uint8_t *data, size_t length)
{
    uint8_t adu[MAX_ADU];
    size_t size = MBAP_SIZE + 1 + length;
    memcpy(adu, client->request.adu, MBAP_SIZE);
    keller_put16(adu + 4, (uint32_t)length + 2);
    adu[MBAP_SIZE] = function;
    memcpy(adu + MBAP_SIZE + 1, data, length);
    client->is_broken |= send(client->fd, adu, size, MSG_NOSIGNAL) != (ssize_t)size;
}

void reply_data(struct client *client, const uint8_t *data, size_t length)
{
    send_pdu(client, client->request.function, data, length);
}

void reply_exception(struct client *client, unsigned exception)
{
    const struct request *request = &client->request;
    client->info.last_exception = client->info.last_request;
    client->info.last_exception.exception = (uint8_t)exception;
    client->info.exceptions++;
    client->server->counts.exceptions++;
    log_line(client->server->site->log, LEVEL_DEBUG,
             "client %s: unit %u, function %u, %u registers at 0x%04X: exception %02X",
             client->info.peer.text, request->unit, request->function, request->count,
             request->first, exception);

    /* libmodbus knows no makers' own codes, and overflows on a function that has the flag set. */
    if (exception >= MODBUS_EXCEPTION_MAX || request->function & EXCEPTION_FLAG) {
        send_pdu(client, request->function | EXCEPTION_FLAG, &client->info.last_exception.exception,
                 1);
        return;
    }
    modbus_t *modbus = client->server->modbus;
    modbus_set_socket(modbus, client->fd);
    client->is_broken |= modbus_reply_exception(modbus, request->adu, exception) <= 0;
}
