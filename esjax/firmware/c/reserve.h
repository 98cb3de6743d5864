/* Each node in turn takes the largest useful level that leaves the charge at its floor or above. */
static inline int esjax_choose(const esjax_slot *slot, uint32_t (*random)(void), uint32_t *action) {
    uint32_t left = slot->energy, senders = 0, turn;
    (void)random;
    for (turn = 0; turn < ESJAX_NODES; turn++) {
        uint32_t node = ESJAX_ORDER(turn), row = esjax_row(slot, node);
        uint32_t level = senders < ESJAX_SENDERS ? esjax_reach(row, slot->queues[node]) : 0;
        while (level > 0 && esjax_levels(row + level) + ESJAX_FLOOR(node) > left) level--;
        action[node] = esjax_levels(row + level);
        left -= action[node];
        senders += level > 0;
    }
    return 1;
}
