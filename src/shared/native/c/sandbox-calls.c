// The seccomp filters. A call that is not allowed fails and does not end the process, so that a newer Node or C library
// can try a call and fall back.
#define _GNU_SOURCE
#include "sandbox.h"

#ifdef HAS_SANDBOX

#include <fcntl.h>
#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/netlink.h>
#include <linux/seccomp.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifdef __x86_64__
#define ARCHITECTURE AUDIT_ARCH_X86_64
#else
#define ARCHITECTURE AUDIT_ARCH_AARCH64
#endif

// Since Linux 5.1 a new call has one number on every architecture. Older headers lack these.
enum {
  FIRST_RECENT_CALL = 424,
  IO_URING_ENTER = 426,
  PIDFD_GETFD = 438,
  FACCESSAT2 = 439,
  PROCESS_MADVISE = 440,
  EPOLL_PWAIT2 = 441,
  // x32's calls are x86-64's with this added.
  FIRST_X32_CALL = 0x40000000,
  NAME_MEMORY = 0x53564d41,
  SOCKET_TYPE_MASK = 0xf,
};

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
// The low half, which is all that Linux reads of each argument that is checked here.
#define LOAD_ARGUMENT(index) LOAD(args[index])
#define MASK(bits) BPF_STMT(BPF_ALU | BPF_AND | BPF_K, bits)
#define ALLOW BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)
#define FAIL(error) BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | (error))
#define IF(test, value, ...) BPF_JUMP(BPF_JMP | (test) | BPF_K, (uint32_t)(value), 0, LENGTH(__VA_ARGS__)), __VA_ARGS__
#define LENGTH(...) (sizeof((struct sock_filter[]){__VA_ARGS__}) / sizeof(struct sock_filter))
#define ALLOW_IF(value) IF(BPF_JEQ, value, ALLOW)
// The steps decide this value, and what they do not allow fails.
#define FOR(value, ...) IF(BPF_JEQ, value, __VA_ARGS__, FAIL(EPERM))
#define CALL(name) ALLOW_IF(SYS_##name)
#define DENY(name) IF(BPF_JEQ, SYS_##name, FAIL(EPERM))
#define LOAD_CALL                                                                              \
  LOAD(arch), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, ARCHITECTURE, 1, 0), FAIL(ENOSYS), LOAD(nr), \
      IF(BPF_JGE, FIRST_X32_CALL, FAIL(ENOSYS))

#define NEW_NAMESPACES \
  (CLONE_NEWNS | CLONE_NEWCGROUP | CLONE_NEWUTS | CLONE_NEWIPC | CLONE_NEWUSER | CLONE_NEWPID | CLONE_NEWNET)
#define TCP_OR_UDP LOAD_ARGUMENT(2), ALLOW_IF(IPPROTO_IP), ALLOW_IF(IPPROTO_TCP), ALLOW_IF(IPPROTO_UDP)

static bool install(struct sock_filter *steps, size_t bytes, unsigned flags) {
  struct sock_fprog program = {(unsigned short)(bytes / sizeof *steps), steps};
  if (prctl(PR_SET_NO_NEW_PRIVS, 1UL, 0UL, 0UL, 0UL) != 0) return false;
  long result = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &program);
  // The id of a thread that has a filter of its own, and so cannot take this one.
  if (result > 0) errno = EBUSY;
  return result == 0;
}

bool deny_io_uring(void) {
  struct sock_filter steps[] = {LOAD(nr), IF(BPF_JEQ, IO_URING_SETUP, FAIL(ENOSYS)), ALLOW};
  return install(steps, sizeof steps, 0);
}

// What Node, its libraries and this addon use. The busiest come first, for Linux before 5.11, which runs it every time.
static bool allow_only_ours(bool has_rings) {
  pid_t us = getpid();
  struct sock_filter steps[] = {
      LOAD_CALL,
      // Moving bytes, and waiting.
      CALL(read), CALL(write), CALL(recvfrom), CALL(sendto), CALL(epoll_pwait), CALL(epoll_ctl), CALL(futex),
      CALL(getsockopt), CALL(readv), CALL(writev), CALL(recvmsg), CALL(sendmsg), CALL(recvmmsg), CALL(sendmmsg),
      ALLOW_IF(EPOLL_PWAIT2), CALL(ppoll), CALL(pselect6), CALL(epoll_create1), CALL(eventfd2), CALL(pipe2),
      CALL(close), CALL(dup), CALL(dup3),
      FOR(SYS_ioctl, LOAD_ARGUMENT(1), ALLOW_IF(SIOCOUTQNSD), ALLOW_IF(SIOCOUTQ), ALLOW_IF(FIONBIO), ALLOW_IF(FIONREAD),
          ALLOW_IF(FIOCLEX), ALLOW_IF(SIOCGIFNAME), ALLOW_IF(SIOCGIFINDEX), ALLOW_IF(TCGETS), ALLOW_IF(TIOCGWINSZ)),
      FOR(SYS_fcntl, LOAD_ARGUMENT(1), ALLOW_IF(F_GETFL), ALLOW_IF(F_SETFL), ALLOW_IF(F_GETFD), ALLOW_IF(F_SETFD),
          ALLOW_IF(F_DUPFD), ALLOW_IF(F_DUPFD_CLOEXEC)),
      // libuv aborts if a ring that it has stops working.
      IF(BPF_JEQ, IO_URING_ENTER, BPF_STMT(BPF_RET | BPF_K, has_rings ? SECCOMP_RET_ALLOW : SECCOMP_RET_ERRNO | ENOSYS)),

      // Sockets. Netlink lists this host's addresses.
      CALL(accept), CALL(accept4), CALL(bind), CALL(listen), CALL(connect), CALL(shutdown), CALL(setsockopt),
      CALL(getsockname), CALL(getpeername), FOR(SYS_socketpair, LOAD_ARGUMENT(0), ALLOW_IF(AF_UNIX)),
      FOR(SYS_socket, LOAD_ARGUMENT(0), ALLOW_IF(AF_UNIX), FOR(AF_NETLINK, LOAD_ARGUMENT(2), ALLOW_IF(NETLINK_ROUTE)),
          BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, AF_INET, 2, 0), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, AF_INET6, 1, 0),
          FAIL(EPERM), LOAD_ARGUMENT(1), MASK(SOCKET_TYPE_MASK), FOR(SOCK_STREAM, TCP_OR_UDP),
          FOR(SOCK_DGRAM, TCP_OR_UDP)),

      // Memory. V8 compiles to machine code, so it must be able to make pages executable.
      CALL(mmap), CALL(munmap), CALL(mremap), CALL(mprotect), CALL(madvise), CALL(brk), CALL(membarrier),
      CALL(pkey_alloc), CALL(pkey_free), CALL(pkey_mprotect),

      // Files, of which Landlock decides.
      CALL(openat), CALL(pread64), CALL(pwrite64), CALL(preadv), CALL(pwritev), CALL(lseek), CALL(fstat),
      CALL(newfstatat), CALL(statx), CALL(statfs), CALL(fstatfs), CALL(faccessat), ALLOW_IF(FACCESSAT2),
      CALL(readlinkat), CALL(getdents64), CALL(mkdirat), CALL(unlinkat), CALL(renameat), CALL(renameat2),
      CALL(ftruncate), CALL(fsync), CALL(fdatasync), CALL(flock), CALL(fchmod), CALL(fchmodat), CALL(umask),
      CALL(getcwd), CALL(chdir),

      // Threads, but not processes. A filter cannot read the flags of clone3, so the C library falls back to this.
      FOR(SYS_clone, LOAD_ARGUMENT(0), MASK(CLONE_THREAD | NEW_NAMESPACES), ALLOW_IF(CLONE_THREAD)),
      FOR(SYS_prctl, LOAD_ARGUMENT(0), ALLOW_IF(PR_SET_NAME), ALLOW_IF(PR_GET_NAME), ALLOW_IF(NAME_MEMORY)),
      CALL(set_robust_list), CALL(set_tid_address), CALL(rseq), CALL(sched_yield), CALL(sched_getaffinity),
      CALL(sched_getparam), CALL(sched_getscheduler), CALL(getpriority), CALL(getcpu), CALL(exit), CALL(exit_group),
      // As a container's first process, we inherit its orphans.
      CALL(wait4), CALL(waitid),

      // Signals, to ourselves. Signal 0 asks whether a controller still lives.
      CALL(rt_sigaction), CALL(rt_sigprocmask), CALL(rt_sigreturn), CALL(sigaltstack), CALL(restart_syscall),
      FOR(SYS_kill, LOAD_ARGUMENT(0), ALLOW_IF(us), LOAD_ARGUMENT(1), ALLOW_IF(0)),
      FOR(SYS_tgkill, LOAD_ARGUMENT(0), ALLOW_IF(us)), FOR(SYS_tkill, LOAD_ARGUMENT(0), ALLOW_IF(us)),

      // Time, randomness, and questions about ourselves.
      CALL(clock_gettime), CALL(clock_getres), CALL(gettimeofday), CALL(nanosleep), CALL(clock_nanosleep),
      CALL(getrandom), CALL(getpid), CALL(getppid), CALL(gettid), CALL(getuid), CALL(geteuid), CALL(getgid),
      CALL(getegid), CALL(capget), CALL(getrusage), CALL(times), CALL(sysinfo), CALL(uname), CALL(getrlimit),
      FOR(SYS_prlimit64, LOAD_ARGUMENT(0), ALLOW_IF(0)),

#ifdef __x86_64__
      // Older forms of the above, which arm64 never had.
      CALL(epoll_wait), CALL(poll), CALL(select), CALL(pipe), CALL(dup2), CALL(open), CALL(stat), CALL(lstat),
      CALL(access), CALL(readlink), CALL(mkdir), CALL(rmdir), CALL(unlink), CALL(rename), CALL(chmod), CALL(time),
#endif
      // Libraries fall back from a recent call only if it seems not to exist.
      IF(BPF_JGE, FIRST_RECENT_CALL, FAIL(ENOSYS)),
      FAIL(EPERM),
  };
  return install(steps, sizeof steps, SECCOMP_FILTER_FLAG_TSYNC);
}

// For a process whose children inherit the filter, and may be any program.
static bool deny_only_the_worst(void) {
  struct sock_filter steps[] = {
      LOAD_CALL,
      // Looking into other processes.
      DENY(ptrace), DENY(process_vm_readv), DENY(process_vm_writev), DENY(kcmp), DENY(perf_event_open),
      IF(BPF_JEQ, PIDFD_GETFD, FAIL(EPERM)), IF(BPF_JEQ, PROCESS_MADVISE, FAIL(EPERM)),
      // Changing the system, and the parts of Linux by which it is most often broken into.
      DENY(mount), DENY(umount2), DENY(pivot_root), DENY(chroot), DENY(unshare), DENY(setns), DENY(init_module),
      DENY(finit_module), DENY(delete_module), DENY(kexec_load), DENY(reboot), DENY(bpf), DENY(userfaultfd),
      DENY(keyctl), DENY(add_key), DENY(request_key), IF(BPF_JEQ, IO_URING_SETUP, FAIL(ENOSYS)),
      ALLOW,
  };
  return install(steps, sizeof steps, SECCOMP_FILTER_FLAG_TSYNC);
}

napi_value filter_calls(napi_env env, napi_callback_info info) {
  call self;
  bool runs_programs, has_rings;
  begin_call(&self, env, info, 2);
  if (!boolean_argument(&self, 0, &runs_programs) || !boolean_argument(&self, 1, &has_rings)) return NULL;
  return (runs_programs ? deny_only_the_worst() : allow_only_ours(has_rings)) ? NULL : throw_errno(env);
}

#endif
