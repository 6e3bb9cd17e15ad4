// Stacks and the switch between them, announced to AddressSanitizer.
#pragma once
#include <sanitizer/common_interface_defs.h>
#include <sys/mman.h>

#if defined(__x86_64__) && !defined(SIMT_UCONTEXT)
// swapcontext makes a system call each time; this saves only what a callee must preserve.
extern "C" void simt_switch(void** from, void* to);
asm(R"(
    .pushsection .text
simt_switch:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret
    .popsection
)");

struct Registers {
  void* top;

  void prepare(char* stack, size_t size, void (*entry)()) {
    void** slot = (void**)(stack + size) - 2;  // aligned as if entry had been called
    *slot = (void*)entry;
    top = slot - 6;
  }
  void switch_to(Registers& other) { simt_switch(&top, other.top); }
};
#else
#include <ucontext.h>

struct Registers {
  ucontext_t context;

  void prepare(char* stack, size_t size, void (*entry)()) {
    getcontext(&context);
    context.uc_stack.ss_sp = stack;
    context.uc_stack.ss_size = size;
    makecontext(&context, entry, 0);
    context.uc_stack = {};  // or the sanitizer would clear this stack's red zones at each switch
  }
  void switch_to(Registers& other) { swapcontext(&context, &other.context); }
};
#endif

struct Fiber {
  Registers registers;
  const void* stack = nullptr;
  size_t size = 0;

  void create(void (*entry)()) {
    constexpr size_t guard = 64 << 10;
    size = 512 << 10;
    char* pages = (char*)mmap(nullptr, guard + size, PROT_NONE,
                              MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    mprotect(pages + guard, size, PROT_READ | PROT_WRITE);
    stack = pages + guard;
    registers.prepare(pages + guard, size, entry);
  }

  void switch_to(Fiber& other) {
    void* saved;
    __sanitizer_start_switch_fiber(&saved, other.stack, other.size);
    registers.switch_to(other.registers);
    __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
  }

  // A new fiber's first act; this is how the bounds of the main stack are learnt.
  static void entered_from(Fiber& other) {
    __sanitizer_finish_switch_fiber(nullptr, &other.stack, &other.size);
  }
};
