/* Reads a float from each Modbus RTU unit in turn, for ever, with libmodbus's default settings.
 * Arguments: PORT BAUD UNITS PAUSE_US [MQTT_PORT]. libmodbus keeps no gap itself; the pause
 * supplies one. With a broker on loopback, each exchange is followed by one canned message. */
#include <arpa/inet.h>
#include <modbus.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static const char CONNECT[14] = "\x10\x0c\0\4MQTT\4\2\0\0\0\0";
/* At QoS 0, and as long as a flow's. */
static const char PUBLISH[115] = "\x30\x71\0\4flow";

static int connect_to_broker(int port) {
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int broker = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    setsockopt(broker, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (connect(broker, (struct sockaddr *)&address, sizeof address) < 0 ||
        write(broker, CONNECT, sizeof CONNECT) < 0) {
        perror("broker");
        exit(1);
    }
    return broker;
}

int main(int argc, char **argv) {
    if (argc != 5 && argc != 6) return 2;
    int broker = argc == 6 ? connect_to_broker(atoi(argv[5])) : -1;
    int units = atoi(argv[3]), pause_us = atoi(argv[4]);
    modbus_t *line = modbus_new_rtu(argv[1], atoi(argv[2]), 'N', 8, 2);
    if (!line || modbus_connect(line) < 0) {
        perror(argv[1]);
        return 1;
    }
    for (int unit = 1;; unit = unit % units + 1) {
        uint16_t flow[2];
        modbus_set_slave(line, unit);
        modbus_read_registers(line, 0, 2, flow);
        if (broker >= 0 && write(broker, PUBLISH, sizeof PUBLISH) < 0) return 1;
        if (pause_us) usleep(pause_us);
    }
}
