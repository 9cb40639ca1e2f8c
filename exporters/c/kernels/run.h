/* Choosing the CPU's kernels, and running a program's steps with them. */
#ifndef CBP_RUN_H
#define CBP_RUN_H

#include "../program.h"

void cbp_choose_kernels(cbp_model *m, cbp_kernels most);
void cbp_start_threads(cbp_model *m);
void cbp_run_steps(cbp_model *m);
void cbp_stop_threads(cbp_model *m);

#endif
