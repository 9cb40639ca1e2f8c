/* What the example needs from its board. The model needs none of it. */
#ifndef CBP_BOARD_H
#define CBP_BOARD_H

#include <stddef.h>
#include <stdint.h>

int board_open(const char *input, const char *output); /* 0 if there is no such input */
int board_read(void *to, size_t size);                 /* 0 at its end */
void board_write(const void *from, size_t size);
void board_say(const char *name, uint32_t value);
uint32_t board_ticks(void);

#endif
