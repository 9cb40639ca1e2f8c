# make                                  for this machine
# make ARCH="-mavx2 -mfma"              for another x86
# make CC=aarch64-linux-gnu-gcc ARCH=   for 64-bit ARM, with NEON
# make ARCH=-DCBP_PLAIN                 in ISO C, without vectors
# make THREADS=-DCBP_NO_THREADS         without pthreads
ARCH = -march=native
THREADS = -pthread
CFLAGS ?= -O3 -Wall -Wextra

SOURCES = cbp.c memory.c $(wildcard reading/*.c planning/*.c kernels/*.c)
HEADERS = cbp.h internal.h $(wildcard planning/*.h kernels/*.h)
OBJECTS = $(SOURCES:.c=.o)
COMPILE = $(CC) -std=c11 -ffp-contract=fast $(ARCH) $(THREADS) $(CFLAGS)

cbp-run: main.o $(OBJECTS)
	$(COMPILE) $(LDFLAGS) -o $@ $^ -lm

cbp-check: check.o $(OBJECTS)
	$(COMPILE) $(LDFLAGS) -o $@ $^ -lm

libcbp.a: $(OBJECTS)
	$(AR) rcs $@ $^

%.o: %.c $(HEADERS)
	$(COMPILE) -c -o $@ $<

clean:
	rm -f cbp-run cbp-check libcbp.a main.o check.o $(OBJECTS)

.PHONY: clean
