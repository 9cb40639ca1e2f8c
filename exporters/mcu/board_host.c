/* The example on this machine. */
#include <stdio.h>

#include "board.h"

static FILE *in, *out;

int board_open(const char *input, const char *output) {
    return (in = fopen(input, "rb")) && (out = fopen(output, "wb"));
}
int board_read(void *to, size_t size) { return fread(to, size, 1, in) == 1; }
void board_write(const void *from, size_t size) { fwrite(from, size, 1, out); }
void board_say(const char *name, uint32_t value) { printf("%s %lu\n", name, (unsigned long)value); }
uint32_t board_ticks(void) { return 0; }
