// The system calls that Node does not offer. system.ts says what each one promises.
// musl declares `struct tcp_info` only with this.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>
#ifdef __linux__
#include <linux/sockios.h>
#include <sys/prctl.h>
#endif
#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "kernel.h"

// Netfilter's SO_ORIGINAL_DST and IP6T_SO_ORIGINAL_DST. Their headers clash with the C library's.
enum { ORIGINAL_DESTINATION = 80 };

void tune_heap(void) {
#ifdef __GLIBC__
  // Left alone, glibc raises both thresholds after the first large free, and from then on keeps what a peak took.
  mallopt(M_MMAP_THRESHOLD, 512 << 10);
  mallopt(M_TRIM_THRESHOLD, 4 << 20);
  // It also gives each thread an arena, whose free space no other thread can use.
  mallopt(M_ARENA_MAX, 4);
#endif
}

void discard_pages(uint8_t *start, size_t length) {
  size_t page = (size_t)sysconf(_SC_PAGESIZE);
  size_t head = -(uintptr_t)start % page;
  if (length > head) madvise(start + head, (length - head) / page * page, MADV_DONTNEED);
}

static napi_value trim_heap(napi_env env, napi_callback_info info) {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
  return NULL;
}

// Node gives a closed socket the descriptor -1. The system then fails the call, as it does for any closed descriptor.
static bool begin_descriptor_call(call *self, napi_env env, napi_callback_info info, size_t count, int *fd) {
  double value;
  begin_call(self, env, info, count);
  if (napi_get_value_double(env, self->arguments[0], &value) != napi_ok ||
      !(value >= INT32_MIN && value <= INT32_MAX) || (int)value != value) {
    return refuse(self, "not a descriptor");
  }
  *fd = (int)value;
  return true;
}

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

static napi_value lock_file(napi_env env, napi_callback_info info) {
  call self;
  int fd;
  if (!begin_descriptor_call(&self, env, info, 1, &fd)) return NULL;
  if (flock(fd, LOCK_EX | LOCK_NB) == 0) return boolean_value(env, true);
  return errno == EWOULDBLOCK ? boolean_value(env, false) : throw_error(env, strerror(errno));
}

static napi_value raise_descriptor_limit(napi_env env, napi_callback_info info) {
  struct rlimit limit;
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return throw_error(env, strerror(errno));
  struct rlimit raised = {limit.rlim_max, limit.rlim_max};
  rlim_t in_force = setrlimit(RLIMIT_NOFILE, &raised) == 0 ? limit.rlim_max : limit.rlim_cur;
  return number_value(env, in_force < INT32_MAX ? (double)in_force : INT32_MAX);
}

static napi_value send_datagram(napi_env env, napi_callback_info info) {
  call self;
  span message;
  size_t length;
  struct sockaddr_un to = {.sun_family = AF_UNIX};
  begin_call(&self, env, info, 2);
  if (!bytes_argument(&self, 1, &message)) return NULL;
  if (napi_get_value_string_utf8(env, self.arguments[0], NULL, 0, &length) != napi_ok) {
    refuse(&self, "not a path");
    return NULL;
  }
  if (length >= sizeof to.sun_path) return boolean_value(env, false);
  napi_get_value_string_utf8(env, self.arguments[0], to.sun_path, sizeof to.sun_path, &length);
  if (to.sun_path[0] == '@') to.sun_path[0] = '\0';
  socklen_t to_bytes = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + length);
  int fd = socket(AF_UNIX, SOCK_DGRAM, 0);
  if (fd < 0) return boolean_value(env, false);
  bool is_sent = sendto(fd, message.bytes, message.length, MSG_DONTWAIT, (struct sockaddr *)&to, to_bytes) >= 0;
  close(fd);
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

static napi_value allow_debuggers(napi_env env, napi_callback_info info) {
  call self;
  bool is_allowed;
  begin_call(&self, env, info, 1);
  if (!boolean_argument(&self, 0, &is_allowed)) return NULL;
#ifdef __linux__
  return boolean_value(env, prctl(PR_SET_DUMPABLE, (unsigned long)is_allowed, 0UL, 0UL, 0UL) == 0);
#else
  return boolean_value(env, false);
#endif
}

const named_function system_functions[] = {
    {"socketFigures", socket_figures},
    {"trimHeap", trim_heap},
    {"lockFile", lock_file},
    {"raiseDescriptorLimit", raise_descriptor_limit},
    {"sendDatagram", send_datagram},
    {"originalDestination", original_destination},
    {"setSocketBuffers", set_socket_buffers},
    {"allowDebuggers", allow_debuggers},
    {"limitScriptHeap", limit_script_heap},
    {"startCollecting", start_collecting},
    {NULL, NULL},
};
