/* Runs a header on the host: it reads rows of 32-bit inputs, and writes an action for each.
 * A row is the queues, the modes, the channels, the energy, the harvest, the context, whether to
 * go by that context, and WORDS random words. */
#include <stdio.h>

#include "policy.h"

static uint32_t rows[LANES][3 * P_NODES + 4 + WORDS], actions[LANES][P_NODES];
static const uint32_t *given;
static uint32_t taken;
static uint64_t counter;

/* The words that the Python policy gets, so that both choose alike, and then others. */
static uint32_t draw(void) {
    if (taken < WORDS) return given[taken++];
    counter = counter * UINT64_C(6364136223846793005) + 1;
    return (uint32_t)(counter >> 32);
}

static void decide(const uint32_t *row, uint32_t *action) {
    const uint32_t *rest = row + 3 * P_NODES;
    uint32_t (*random)(void) = P_NEEDS_RANDOM ? draw : NULL;
    given = rest + 4;
    taken = 0;
#if P_CONTEXTS
    if (P_IS_TABLE || rest[3]) {
        p_act(row, rest[0], rest[2], random, action);
        return;
    }
#endif
#if !P_IS_TABLE
    uint8_t modes[P_NODES], channels[P_NODES];
    for (int i = 0; i < P_NODES; i++) {
        modes[i] = (uint8_t)row[P_NODES + i];
        channels[i] = (uint8_t)row[2 * P_NODES + i];
    }
    p_decide(row, rest[0], rest[1], modes, channels, random, action);
#endif
}

int main(void) {
    while (fread(rows, sizeof rows, 1, stdin)) {
        for (int lane = 0; lane < LANES; lane++) decide(rows[lane], actions[lane]);
        if (!fwrite(actions, sizeof actions, 1, stdout) || fflush(stdout)) return 1;
    }
    return 0;
}
