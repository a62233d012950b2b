// Makes the system calls that Node has no function for. Their arguments are such that none does anything if it is allowed.
#define _GNU_SOURCE
#define NAPI_VERSION 8
#include <errno.h>
#include <netinet/in.h>
#include <node_api.h>
#include <sys/ptrace.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static void note(napi_env env, napi_value results, const char *name, long result) {
  napi_value is_denied;
  napi_get_boolean(env, result < 0 && (errno == EPERM || errno == ENOSYS), &is_denied);
  napi_set_named_property(env, results, name, is_denied);
}

static napi_value denied_calls(napi_env env, napi_callback_info info) {
  napi_value results;
  napi_create_object(env, &results);
  note(env, results, "trace", syscall(SYS_ptrace, PTRACE_CONT, 0, 0, 0));
  note(env, results, "readMemory", syscall(SYS_process_vm_readv, getpid(), 0, 0, 0, 0, 0));
  note(env, results, "exec", syscall(SYS_execve, "", 0, 0));
  note(env, results, "otherSocket", socket(AF_MAX, SOCK_STREAM, 0));
  note(env, results, "otherProtocol", socket(AF_INET, SOCK_DGRAM, IPPROTO_TCP + 1));
  return results;
}

NAPI_MODULE_INIT() {
  napi_value function;
  napi_create_function(env, "deniedCalls", NAPI_AUTO_LENGTH, denied_calls, NULL, &function);
  return function;
}
