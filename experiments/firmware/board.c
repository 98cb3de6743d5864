/* Runs each of `cases` on QEMU's micro:bit, and prints its ticks, its stack and its action. */
#include <stdint.h>

#include "cases.h" /* NODES, and rows of the queues and the charge */

#define SYSTICK ((volatile uint32_t *)0xE000E010)
#define TOP 0x20004000
#define PAINT 0xA5A5A5A5u

void decide(const uint32_t *queues, uint32_t energy, uint32_t *action);

static void ask_host(uint32_t call, const void *argument) {
    register uint32_t r0 __asm__("r0") = call;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t number, char end) {
    char text[10];
    for (int i = 0; i < 8; i++) text[i] = "0123456789abcdef"[number >> (28 - 4 * i) & 15];
    text[8] = end;
    text[9] = 0;
    ask_host(4, text);
}

static void reset(void) {
    uint32_t action[NODES], start, count = 50000;
    volatile uint32_t *stack, *word;
    SYSTICK[1] = 0xFFFFFF;
    SYSTICK[0] = 5;
    while (!(start = SYSTICK[2])) {}
    /* 100,000 instructions, to measure the ticks by. */
    __asm__ volatile(".syntax unified\n1: subs %0, #1\nbne 1b" : "+l"(count) : : "cc");
    print((start - SYSTICK[2]) & 0xFFFFFF, '\n');
    __asm__ volatile("mov %0, sp" : "=r"(stack));
    for (unsigned row = 0; row < sizeof cases / sizeof *cases; row++) {
        for (word = stack - 2048; word < stack; word++) *word = PAINT;
        start = SYSTICK[2];
        decide(cases[row], cases[row][NODES], action);
        start = (start - SYSTICK[2]) & 0xFFFFFF;
        for (word = stack - 2048; *word == PAINT;) word++;
        print(start, ' ');
        print(4 * (uint32_t)(stack - word), ' ');
        for (int i = 0; i < NODES; i++) print(action[i], i < NODES - 1 ? ' ' : '\n');
    }
    ask_host(0x18, (void *)0x20026);
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))TOP, reset};
