/* Clients that send one request over and over without waiting, and drain the replies.
 * Arguments: PORT CLIENTS SECONDS REQUEST_IN_HEX. Prints a line once all are connected, and at the
 * end the bytes that came back to the client that got the fewest, and to all. */
#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>

enum { MOST_CLIENTS = 1000, BUFFER = 16384 };

struct client {
    int fd;
    size_t sent, received;
};

static void fail(const char *what) {
    fprintf(stderr, "greedy: %s\n", what);
    exit(1);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

static size_t moved(ssize_t result) {
    if (result == 0 || (result < 0 && errno != EAGAIN)) fail("the server closed a connection");
    return result < 0 ? 0 : result;
}

int main(int argc, char **argv) {
    if (argc != 5) return 2;
    int count = atoi(argv[2]), epoll = epoll_create1(0), size = BUFFER;
    size_t length = strlen(argv[4]) / 2;
    if (count < 1 || count > MOST_CLIENTS || length < 1 || length > BUFFER) return 2;
    static unsigned char requests[BUFFER], replies[16 * BUFFER];
    for (size_t at = 0; at < BUFFER; at++)
        if (sscanf(argv[4] + 2 * (at % length), "%2hhx", &requests[at]) != 1) return 2;
    struct sockaddr_in address = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}, {0}};
    static struct client clients[MOST_CLIENTS];
    for (struct client *client = clients; client < clients + count; client++) {
        client->fd = socket(AF_INET, SOCK_STREAM, 0);
        /* Filling a hundred buffers of the default size would take longer than the turn. */
        setsockopt(client->fd, SOL_SOCKET, SO_SNDBUF, &size, sizeof size);
        if (connect(client->fd, (struct sockaddr *)&address, sizeof address)) fail("cannot connect");
        struct epoll_event event = {EPOLLIN | EPOLLOUT, {.ptr = client}};
        epoll_ctl(epoll, EPOLL_CTL_ADD, client->fd, &event);
    }
    puts("connected");
    fflush(stdout);
    for (double end = now() + atof(argv[3]); now() < end;) {
        struct epoll_event events[MOST_CLIENTS];
        int ready = epoll_wait(epoll, events, MOST_CLIENTS, 100);
        for (int i = 0; i < ready; i++) {
            struct client *client = events[i].data.ptr;
            size_t from = client->sent % length;
            if (events[i].events & EPOLLOUT)
                client->sent += moved(
                    send(client->fd, requests + from, BUFFER - from, MSG_DONTWAIT | MSG_NOSIGNAL));
            if (events[i].events & EPOLLIN)
                client->received += moved(recv(client->fd, replies, sizeof replies, MSG_DONTWAIT));
        }
    }
    size_t fewest = clients[0].received, all = 0;
    for (int i = 0; i < count; i++) {
        all += clients[i].received;
        if (clients[i].received < fewest) fewest = clients[i].received;
    }
    printf("%zu %zu\n", fewest, all);
}
