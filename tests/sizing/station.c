/* A station in joules, which knows of esjax only its header. joules.py gives it its numbers.
 *
 * It reads the joules harvested in each slot, and the packets that arrive at each node in each
 * slot of a run. For each slot it writes 1 if the battery was flat, and then for each
 * node the packets that were lost, those that were sent, and the total and the longest of their
 * waits. */
#include <stdio.h>

#include "policy.h"

enum { NODES = ESJAX_POLICY_NODES };
static const double costs[] = COSTS;
static const uint32_t buffers[] = BUFFERS;
static double harvest[SLOTS];
static uint32_t arrivals[SLOTS][NODES], born[NODES][ESJAX_POLICY_DATA_BUFFER];

static void run(void) {
    uint32_t queues[NODES] = {0}, units[NODES];
    double charge = FIRST_CHARGE * CAPACITY;
    for (uint32_t slot = 0; slot < SLOTS; slot++) {
        uint32_t row[1 + 4 * NODES] = {0}, *lost = row + 1, *sent = lost + NODES;
        uint32_t *waited = sent + NODES, *longest = waited + NODES;
        uint32_t phase = (slot + CLOCK) % SLOTS_A_DAY * ESJAX_POLICY_CONTEXTS / SLOTS_A_DAY;
        double reading = charge + GAUGE * CAPACITY;
        esjax_policy_act(queues, (uint32_t)(reading / UNIT + 1e-9), phase, NULL, units);
        for (int i = 0; i < NODES; i++) {
            uint32_t wanted = esjax_policy_packets(i, 0, units[i], queues[i]);
            for (; sent[i] < wanted && charge >= costs[i] - 1e-9; sent[i]++) {
                charge -= costs[i];
                waited[i] += slot - born[i][sent[i]];
            }
            if (sent[i]) longest[i] = slot - born[i][0];
            queues[i] -= sent[i];
            for (uint32_t k = 0; k < queues[i]; k++) born[i][k] = born[i][k + sent[i]];
        }
        charge += harvest[slot] - IDLE - LEAKAGE * charge;
        row[0] = charge < -1e-9;
        charge = charge < 0 ? 0 : charge > CAPACITY ? CAPACITY : charge;
        for (int i = 0; i < NODES; i++)
            for (uint32_t k = 0; k < arrivals[slot][i]; k++) {
                if (row[0] || queues[i] == buffers[i]) lost[i]++;
                else born[i][queues[i]++] = slot;
            }
        fwrite(row, sizeof row, 1, stdout);
    }
}

int main(void) {
    if (!fread(harvest, sizeof harvest, 1, stdin)) return 1;
    if (!fread(arrivals, sizeof arrivals, 1, stdin)) return 1;
    run();
    return 0;
}
