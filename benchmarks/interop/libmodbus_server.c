/* A Modbus TCP server on loopback with 32 addresses in each area, for libmodbus.py. Usage: server PORT */
#include <modbus/modbus.h>
#include <stdlib.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <unistd.h>

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    modbus_t *server = modbus_new_tcp("127.0.0.1", atoi(argv[1]));
    modbus_mapping_t *map = modbus_mapping_new(32, 32, 32, 32);
    int listener = modbus_tcp_listen(server, 4);
    if (listener < 0) return 1;
    map->tab_input_registers[0] = (uint16_t)-55;
    fd_set all;
    FD_ZERO(&all);
    FD_SET(listener, &all);
    for (;;) {
        fd_set ready = all;
        if (select(FD_SETSIZE, &ready, NULL, NULL, NULL) < 0) return 1;
        for (int fd = 0; fd < FD_SETSIZE; fd++) {
            if (!FD_ISSET(fd, &ready)) continue;
            if (fd == listener) {
                int client = accept(listener, NULL, NULL);
                if (client >= 0) FD_SET(client, &all);
                continue;
            }
            uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
            modbus_set_socket(server, fd);
            int length = modbus_receive(server, request);
            if (length > 0) modbus_reply(server, request, length, map);
            if (length < 0) {
                close(fd);
                FD_CLR(fd, &all);
            }
        }
    }
}
