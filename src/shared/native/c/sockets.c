// The socket calls that Node does not offer. system.ts says what each one promises.
// musl declares `struct tcp_info` only with this.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>
#ifdef __linux__
#include <linux/sockios.h>
#endif

#include "kernel.h"

// Netfilter's SO_ORIGINAL_DST and IP6T_SO_ORIGINAL_DST. Their headers clash with the C library's.
enum { ORIGINAL_DESTINATION = 80 };

static bool read_figures(int fd, int32_t out[4]) {
#ifdef __linux__
  struct tcp_info tcp;
  socklen_t length = sizeof tcp;
  if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &tcp, &length) != 0 || ioctl(fd, SIOCOUTQNSD, &out[3]) != 0) return false;
  out[0] = (int32_t)tcp.tcpi_snd_cwnd;
  out[1] = (int32_t)tcp.tcpi_unacked;
  out[2] = (int32_t)tcp.tcpi_snd_mss;
  return true;
#else
  return false;
#endif
}

static napi_value socket_figures(napi_env env, napi_callback_info info) {
  call self;
  int fd;
  span out;
  if (!begin_descriptor_call(&self, env, info, 2, &fd)) return NULL;
  if (!array_argument(&self, 1, napi_int32_array, &out)) return NULL;
  if (out.length >= 4) return boolean_value(env, read_figures(fd, (int32_t *)out.bytes));
  refuse(&self, "no room for four figures");
  return NULL;
}

static int open_bound(const char *address) {
#ifdef IP_BIND_ADDRESS_NO_PORT
  struct sockaddr_in v4 = {.sin_family = AF_INET};
  struct sockaddr_in6 v6 = {.sin6_family = AF_INET6};
  bool is_v4 = inet_pton(AF_INET, address, &v4.sin_addr) == 1;
  if (!is_v4 && inet_pton(AF_INET6, address, &v6.sin6_addr) != 1) return -1;
  int fd = socket(is_v4 ? AF_INET : AF_INET6, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0) return -1;
  if (setsockopt(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, &(int){1}, sizeof(int)) == 0 &&
      (is_v4 ? bind(fd, (struct sockaddr *)&v4, sizeof v4) : bind(fd, (struct sockaddr *)&v6, sizeof v6)) == 0) {
    return fd;
  }
  close(fd);
#endif
  return -1;
}

static napi_value open_bound_socket(napi_env env, napi_callback_info info) {
  call self;
  // Text that is cut short to fit is still too long to be an address.
  char address[2 * INET6_ADDRSTRLEN];
  begin_call(&self, env, info, 1);
  if (napi_get_value_string_utf8(env, self.arguments[0], address, sizeof address, NULL) == napi_ok) {
    return number_value(env, open_bound(address));
  }
  refuse(&self, "not an address");
  return NULL;
}

static int open_unix_datagram(void) {
  int fd = socket(AF_UNIX, SOCK_DGRAM, 0);
  if (fd >= 0) fcntl(fd, F_SETFD, FD_CLOEXEC);
  return fd;
}

static napi_value open_datagram_socket(napi_env env, napi_callback_info info) {
  return number_value(env, open_unix_datagram());
}

static napi_value send_datagram(napi_env env, napi_callback_info info) {
  call self;
  span message;
  size_t length;
  struct sockaddr_un to = {.sun_family = AF_UNIX};
  int32_t kept = -1;
  begin_call(&self, env, info, 3);
  if (!bytes_argument(&self, 1, &message)) return NULL;
  napi_get_value_int32(env, self.arguments[2], &kept);
  if (napi_get_value_string_utf8(env, self.arguments[0], NULL, 0, &length) != napi_ok) {
    refuse(&self, "not a path");
    return NULL;
  }
  if (length >= sizeof to.sun_path) return boolean_value(env, false);
  napi_get_value_string_utf8(env, self.arguments[0], to.sun_path, sizeof to.sun_path, &length);
  if (to.sun_path[0] == '@') to.sun_path[0] = '\0';
  socklen_t to_bytes = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + length);
  int fd = kept >= 0 ? kept : open_unix_datagram();
  if (fd < 0) return boolean_value(env, false);
  bool is_sent = sendto(fd, message.bytes, message.length, MSG_DONTWAIT, (struct sockaddr *)&to, to_bytes) >= 0;
  if (fd != kept) close(fd);
  return boolean_value(env, is_sent);
}

static bool read_original_destination(int fd, char address[INET6_ADDRSTRLEN], uint16_t *port) {
#ifdef __linux__
  struct sockaddr_in v4;
  struct sockaddr_in6 v6;
  if (getsockopt(fd, IPPROTO_IPV6, ORIGINAL_DESTINATION, &v6, &(socklen_t){sizeof v6}) == 0) {
    *port = ntohs(v6.sin6_port);
    return inet_ntop(AF_INET6, &v6.sin6_addr, address, INET6_ADDRSTRLEN) != NULL;
  }
  if (getsockopt(fd, IPPROTO_IP, ORIGINAL_DESTINATION, &v4, &(socklen_t){sizeof v4}) == 0) {
    *port = ntohs(v4.sin_port);
    return inet_ntop(AF_INET, &v4.sin_addr, address, INET6_ADDRSTRLEN) != NULL;
  }
#endif
  return false;
}

static napi_value original_destination(napi_env env, napi_callback_info info) {
  call self;
  int fd;
  char text[INET6_ADDRSTRLEN];
  uint16_t port;
  if (!begin_descriptor_call(&self, env, info, 1, &fd) || !read_original_destination(fd, text, &port)) return NULL;
  napi_value result, address;
  bool is_made = napi_create_object(env, &result) == napi_ok &&
                 napi_create_string_latin1(env, text, NAPI_AUTO_LENGTH, &address) == napi_ok &&
                 napi_set_named_property(env, result, "address", address) == napi_ok &&
                 napi_set_named_property(env, result, "port", number_value(env, port)) == napi_ok;
  return is_made ? result : NULL;
}

static napi_value set_socket_buffers(napi_env env, napi_callback_info info) {
  call self;
  int fd;
  size_t bytes;
  if (!begin_descriptor_call(&self, env, info, 2, &fd) || !whole_argument(&self, 1, INT32_MAX, &bytes)) return NULL;
  int size = (int)bytes;
  return boolean_value(env, setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &size, sizeof size) == 0 &&
                                setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &size, sizeof size) == 0);
}

const named_function socket_functions[] = {
    {"socketFigures", socket_figures},
    {"openBoundSocket", open_bound_socket},
    {"openDatagramSocket", open_datagram_socket},
    {"sendDatagram", send_datagram},
    {"originalDestination", original_destination},
    {"setSocketBuffers", set_socket_buffers},
    {NULL, NULL},
};
