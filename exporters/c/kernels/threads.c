/* Runs the steps in order, with each step's jobs shared among the threads. */
#define _POSIX_C_SOURCE 200809L
#include "run.h"

static void run_alone(cbp_model *m) {
    for (const step *s = m->steps; s < m->steps + m->step_count; s++)
        for (int job = 0; job < s->jobs; job++) s->run(s, job, m->scratch[0]);
}

#ifdef CBP_NO_THREADS

void cbp_start_threads(cbp_model *m) {
    if (m->threads > 1) cbp_fail(m, CBP_ERROR_THREADS);
}

void cbp_run_steps(cbp_model *m) { run_alone(m); }

void cbp_stop_threads(cbp_model *m) { (void)m; }

#else

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>

typedef struct {
    cbp_model *m;
    int number;
    pthread_t thread;
} worker;

struct pool {
    pthread_mutex_t lock;
    pthread_cond_t wake;
    unsigned runs;
    bool closing;
    int started;
    worker workers[MAX_THREADS];
    struct {
        _Alignas(64) atomic_int jobs;
    } taken[MAX_THREADS]; /* of each thread's share */
    _Alignas(64) atomic_int arrived;
    atomic_uint round;
};

/* A step takes well under a millisecond, so threads spin between steps, and sleep only between images. */
static void meet(cbp_model *m) {
    struct pool *p = m->pool;
    unsigned round = atomic_load(&p->round);
    if (atomic_fetch_add(&p->arrived, 1) == m->threads - 1) {
        atomic_store(&p->arrived, 0);
        for (int i = 0; i < m->threads; i++) atomic_store(&p->taken[i].jobs, 0);
        atomic_store(&p->round, round + 1);
    }
    for (int spins = 0; atomic_load(&p->round) == round; spins += spins < 4096)
        if (spins == 4096) sched_yield();
}

/* A thread starts on its own share, whose input it mostly wrote itself, and then helps the others. */
static void run_together(cbp_model *m, int thread) {
    for (const step *s = m->steps; s < m->steps + m->step_count; s++) {
        for (int i = 0; i < m->threads; i++) {
            int owner = (thread + i) % m->threads;
            int first = share(s->jobs, owner, m->threads), end = share(s->jobs, owner + 1, m->threads);
            for (int job; (job = first + atomic_fetch_add(&m->pool->taken[owner].jobs, 1)) < end;)
                s->run(s, job, m->scratch[thread]);
        }
        meet(m);
    }
}

static void *work(void *argument) {
    worker *w = argument;
    struct pool *p = w->m->pool;
    for (unsigned done = 0;; done++) {
        pthread_mutex_lock(&p->lock);
        while (p->runs == done && !p->closing) pthread_cond_wait(&p->wake, &p->lock);
        bool closing = p->closing;
        pthread_mutex_unlock(&p->lock);
        if (closing) return NULL;
        run_together(w->m, w->number);
    }
}

static void wake(struct pool *p, bool closing) {
    pthread_mutex_lock(&p->lock);
    p->runs++, p->closing = closing;
    pthread_cond_broadcast(&p->wake);
    pthread_mutex_unlock(&p->lock);
}

void cbp_start_threads(cbp_model *m) {
    if (m->threads == 1) return;
    struct pool *p = cbp_allocate(m, 1, sizeof *p);
    if (pthread_mutex_init(&p->lock, NULL) || pthread_cond_init(&p->wake, NULL)) cbp_fail(m, CBP_ERROR_THREADS);
    for (m->pool = p; p->started < m->threads - 1; p->started++) {
        worker *w = &p->workers[p->started];
        w->m = m, w->number = p->started + 1;
        if (pthread_create(&w->thread, NULL, work, w)) cbp_fail(m, CBP_ERROR_THREADS);
    }
}

void cbp_run_steps(cbp_model *m) {
    if (!m->pool) {
        run_alone(m);
        return;
    }
    wake(m->pool, false);
    run_together(m, 0);
}

void cbp_stop_threads(cbp_model *m) {
    struct pool *p = m->pool;
    if (!p) return;
    wake(p, true);
    for (int i = 0; i < p->started; i++) pthread_join(p->workers[i].thread, NULL);
    pthread_cond_destroy(&p->wake);
    pthread_mutex_destroy(&p->lock);
}

#endif
