/* From the longest weighted queue down, each node sends the whole packets that it can pay for.
 * While one waits for its price, the age nodes after it wait too. */
static inline void esjax_greedy(const esjax_slot *slot, uint32_t (*random)(void),
                                uint32_t *action) {
    uint32_t scores[ESJAX_NODES], left = slot->energy, senders = 0, is_saving = 0, i;
    (void)random;
    for (i = 0; i < ESJAX_NODES; i++) {
        uint32_t state = i * ESJAX_MOST_STATES + esjax_channel(slot, i);
        action[i] = 0;
        scores[i] = ESJAX_GETS_THROUGH(state) * ESJAX_PRIORITY(i) * slot->queues[i];
    }
    while (senders < ESJAX_SENDERS) {
        uint32_t node = 0, row, packets;
        for (i = 1; i < ESJAX_NODES; i++)
            if (scores[i] > scores[node]) node = i;
        if (scores[node] == 0) return;
        scores[node] = 0;
        row = esjax_curve(slot, node) * ((uint32_t)ESJAX_DATA_BUFFER + 1);
        packets = slot->queues[node];
        if (esjax_prices(row + packets) == 0 || (is_saving && ESJAX_IS_AGE(node))) continue;
        while (esjax_prices(row + packets) > left) packets--;
        action[node] = esjax_prices(row + packets);
        left -= action[node];
        senders += action[node] > 0;
        is_saving |= action[node] == 0;
    }
}
