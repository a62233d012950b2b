// Every arm64 CPU that qemu emulates has the cipher instructions. Preloaded, this says that it has not.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <sys/auxv.h>

unsigned long getauxval(unsigned long type) {
  unsigned long (*real)(unsigned long) = dlsym(RTLD_NEXT, "getauxval");
  return type == AT_HWCAP ? real(type) & ~(unsigned long)(HWCAP_AES | HWCAP_PMULL) : real(type);
}
