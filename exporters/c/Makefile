# make                                  one program for any CPU of this kind: it asks the CPU when it opens a model
# make CC=aarch64-linux-gnu-gcc         the same for 64-bit ARM
# make ARCH=-march=native               for this machine alone, which builds faster
# make ARCH=-DCBP_PLAIN                 in ISO C, without vectors
# make THREADS=-DCBP_NO_THREADS         without pthreads
# make cbp-unpack                       a program that turns model.cbp into model.onnx
THREADS = -pthread
CFLAGS ?= -O3 -Wall -Wextra

SOURCES = cbp.c memory.c tokens.c $(wildcard reading/*.c unpacking/*.c planning/*.c planning/*/*.c kernels/*.c kernels/*/*.c)
HEADERS = $(wildcard *.h reading/*.h planning/*.h planning/*/*.h kernels/*.h kernels/*/*.h)
OBJECTS = $(SOURCES:.c=.o)
BYTES = $(addprefix kernels/int8/,multiply depthwise per_token permutes signs winograd)
FLOATS = $(basename $(wildcard kernels/float/*.c))

ifneq ($(origin ARCH),command line)
MACHINE := $(shell $(CC) -dumpmachine)
ifneq ($(filter x86_64%,$(MACHINE)),)
ARCH = -DCBP_DISPATCH
OBJECTS += $(foreach set,avx2 avx512,$(addsuffix .$(set).o,$(BYTES) $(FLOATS)))
ifneq ($(shell $(CC) -mavxvnni -E -x c /dev/null 2>/dev/null),)
ARCH += -DCBP_AVXVNNI
OBJECTS += $(addsuffix .avxvnni.o,$(BYTES))
endif
else ifneq ($(findstring linux,$(filter aarch64-%,$(MACHINE))),)
ARCH = -DCBP_DISPATCH
OBJECTS += $(addsuffix .dotprod.o,$(BYTES))
else
ARCH =
endif
endif

# Only the float kernels may fuse a multiply and an add: planning must round alike everywhere.
FUSE = off
kernels/float/%.o: FUSE = fast
COMPILE = $(CC) -std=c11 -ffp-contract=$(FUSE) $(ARCH) $(THREADS) $(CFLAGS)

cbp-run: main.o $(OBJECTS)
	$(COMPILE) $(LDFLAGS) -o $@ $^ -lm

cbp-%: %.o $(OBJECTS)
	$(COMPILE) $(LDFLAGS) -o $@ $^ -lm

libcbp.a: $(OBJECTS)
	$(AR) rcs $@ $^

%.o: %.c $(HEADERS)
	$(COMPILE) -c -o $@ $<

%.avx2.o: %.c $(HEADERS)
	$(COMPILE) -DCBP_VARIANT=avx2 -mavx2 -mfma -c -o $@ $<

%.avxvnni.o: %.c $(HEADERS)
	$(COMPILE) -DCBP_VARIANT=avxvnni -mavx2 -mfma -mavxvnni -c -o $@ $<

%.avx512.o: %.c $(HEADERS)
	$(COMPILE) -DCBP_VARIANT=avx512 -mfma -mavx512f -mavx512bw -mavx512vl -mavx512vnni -c -o $@ $<

%.dotprod.o: %.c $(HEADERS)
	$(COMPILE) -DCBP_VARIANT=dotprod -march=armv8.2-a+dotprod -c -o $@ $<

clean:
	rm -f cbp-run cbp-check cbp-unpack libcbp.a *.o */*.o */*/*.o

.PHONY: clean
.SECONDARY:
