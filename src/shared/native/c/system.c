// The system calls that Node does not offer. system.ts says what each one promises.
// musl declares `struct tcp_info` only with this.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>
#ifdef __linux__
#include <linux/sockios.h>
#include <sys/prctl.h>
#endif
#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "kernel.h"
#include "sandbox.h"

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

enum { MOST_COUNTED = 256 };

// The lowest free descriptor is always given out, so the highest are nearly always free, and one call shows that.
static bool are_highest_free(int count) {
  struct rlimit limit;
  struct pollfd highest[MOST_COUNTED];
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0 || limit.rlim_cur < (rlim_t)count) return false;
  int end = limit.rlim_cur < INT32_MAX ? (int)limit.rlim_cur : INT32_MAX;
  for (int index = 0; index < count; index++) highest[index] = (struct pollfd){.fd = end - 1 - index};
  if (poll(highest, (nfds_t)count, 0) != count) return false;
  for (int index = 0; index < count; index++) {
    if (!(highest[index].revents & POLLNVAL)) return false;
  }
  return true;
}

// Holds one at a time, so that other threads can open files meanwhile. Node always has a standard error to copy.
static bool can_find_free(int count) {
  for (int last = -1; count > 0; count--) {
    last = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, last + 1);
    if (last < 0) return false;
    close(last);
  }
  return true;
}

static napi_value has_free_descriptors(napi_env env, napi_callback_info info) {
  call self;
  size_t count;
  begin_call(&self, env, info, 1);
  if (!whole_argument(&self, 0, MOST_COUNTED, &count)) return NULL;
  return boolean_value(env, are_highest_free((int)count) || can_find_free((int)count));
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

static napi_value ended_child(napi_env env, napi_callback_info info) {
  siginfo_t child = {0};
  return number_value(env, waitid(P_ALL, 0, &child, WEXITED | WNOHANG | WNOWAIT) == 0 ? child.si_pid : 0);
}

static napi_value reap_child(napi_env env, napi_callback_info info) {
  call self;
  size_t pid;
  begin_call(&self, env, info, 1);
  if (!whole_argument(&self, 0, INT32_MAX, &pid)) return NULL;
  return boolean_value(env, pid > 0 && waitpid((pid_t)pid, NULL, WNOHANG) > 0);
}

const named_function system_functions[] = {
    {"socketFigures", socket_figures},
    {"trimHeap", trim_heap},
    {"lockFile", lock_file},
    {"raiseDescriptorLimit", raise_descriptor_limit},
    {"hasFreeDescriptors", has_free_descriptors},
    {"openBoundSocket", open_bound_socket},
    {"openDatagramSocket", open_datagram_socket},
    {"endedChild", ended_child},
    {"reapChild", reap_child},
    {"sendDatagram", send_datagram},
    {"originalDestination", original_destination},
    {"setSocketBuffers", set_socket_buffers},
    {"allowDebuggers", allow_debuggers},
    {"sandboxCalls", sandbox_calls},
    {"limitScriptHeap", limit_script_heap},
    {"startCollecting", start_collecting},
    {NULL, NULL},
};
