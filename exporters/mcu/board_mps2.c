/* The example on QEMU's mps2-an386, a Cortex-M4. Files and text go through semihosting. */
#include <string.h>

#include "board.h"

enum { OPEN = 1, SAY = 4, WRITE = 5, READ = 6, EXIT = 0x18, FINISHED = 0x20026, FAILED = 0x20023 };
#define UNTOUCHED 0xA5A5A5A5u

extern uint32_t stack_bottom[], stack_top[], data_source[], data_start[], data_end[], bss_start[], bss_end[];
int main(void);
void reset(void);

static int32_t in, out;

static int32_t host(int32_t operation, uintptr_t argument) {
    register int32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static int32_t host_with(int32_t operation, uintptr_t a, uintptr_t b, uintptr_t c) {
    volatile uintptr_t arguments[] = {a, b, c};
    return host(operation, (uintptr_t)arguments);
}

int board_open(const char *input, const char *output) {
    in = host_with(OPEN, (uintptr_t)input, 1, strlen(input));
    return in >= 0 && (out = host_with(OPEN, (uintptr_t)output, 5, strlen(output))) >= 0;
}

int board_read(void *to, size_t size) { return host_with(READ, (uintptr_t)in, (uintptr_t)to, size) == 0; }

void board_write(const void *from, size_t size) { host_with(WRITE, (uintptr_t)out, (uintptr_t)from, size); }

void board_say(const char *name, uint32_t value) {
    char digits[13] = {[11] = '\n'}, *at = digits + 11;
    do *--at = (char)('0' + value % 10);
    while (value /= 10);
    *--at = ' ';
    host(SAY, (uintptr_t)name), host(SAY, (uintptr_t)at);
}

/* The board's 25 MHz counter. Under -icount shift=0, a tick is 40 instructions. */
uint32_t board_ticks(void) { return *(volatile uint32_t *)0x40028018; }

void reset(void) {
    volatile uint32_t *word = stack_bottom;
    while ((uintptr_t)word < (uintptr_t)stack_top - 128) *word++ = UNTOUCHED;
    memcpy(data_start, data_source, (uintptr_t)data_end - (uintptr_t)data_start);
    memset(bss_start, 0, (uintptr_t)bss_end - (uintptr_t)bss_start);
    const int failed = main();
    for (word = stack_bottom; *word == UNTOUCHED;) word++;
    board_say("stack", (uintptr_t)stack_top - (uintptr_t)word);
    host(EXIT, failed || word == stack_bottom ? FAILED : FINISHED);
}

static void fault(void) { host(EXIT, FAILED); }

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
