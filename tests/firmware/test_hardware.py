"""A header's names, packets and voltages, and its tables in the flash of an AVR."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import esjax
from esjax.firmware.header import header_of
from esjax.runs import exporting
from esjax.scenario import schema
from esjax.scenario.trace_files import TraceFiles
from tests.systems import ROOT, SAMPLES

NAMES = ['a "b" */ /* c??/', "esjax_act \\ \u96e8"]
SYSTEM = {
    "slot": "1 min",
    "names": NAMES,
    "data_buffer": 6,
    "energy_buffer": "10 F from 2.5 V to 3.8 V",
    "energy_unit": "1 mJ",
    "data": [{"kind": "poisson", "mean": 1}] * 2,
    "energy": {"kind": "constant", "mean": "1 mW"},
    "conversion": [{"kind": "packets", "energy": x, "most": 4} for x in ("15 mJ", "100 mJ")],
    "channel": [{}, {"gains": [1.0, 0.3], "transition": [[0.5, 0.5], [0.5, 0.5]]}],
}
HOST = """
#include <stdio.h>
#include "policy.h"
int main(void) {
    const char *names[] = P_NAMES;
    const uint16_t curve[] = {3000, 3600, 4200};
    unsigned x;
    printf("%s\\n%s\\n", names[0], names[1]);
    printf("%u %u %u\\n", p_packet_cost(0, 0), p_packet_cost(1, 0), p_packet_cost(1, 1));
    for (x = 0; x < 4500; x++)
        printf("%u %u %u %u\\n", p_packets(0, 0, x, 3), p_packets(1, 1, x, 6),
               p_charge((uint16_t)x), p_cell_charge((uint16_t)x, curve, 3));
    return 0;
}
"""
# Prints a checksum of the actions in random states. simavr shows what goes to the serial port.
CHECKSUM = """
#include "policy.h"
#ifdef __AVR__
#include <avr/io.h>
#include <avr/sleep.h>
static void put(char x) { UCSR0B = 1 << TXEN0; while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = x; }
#else
#include <stdio.h>
#define put putchar
#endif
static uint32_t word = 1;
static uint32_t draw(void) { word ^= word << 13; word ^= word >> 17; return word ^= word << 5; }
int main(void) {
    uint32_t queues[P_NODES], action[P_NODES], sum = 0, energy, i, n;
    for (n = 0; n < 60; n++) {
        for (i = 0; i < P_NODES; i++) queues[i] = draw() % (P_DATA_BUFFER + 1);
        energy = draw() % (P_ENERGY_BUFFER + 1);
        p_act(queues, energy, 0, draw, action);
        for (i = 0; i < P_NODES; i++) sum = 31 * sum + action[i];
    }
    for (put('<'); sum; sum /= 10) put((char)('0' + sum % 10));
    put('>'), put('\\n');
#ifdef __AVR__
    sleep_enable();
    sleep_cpu();
#endif
    return 0;
}
"""


def output(folder, *commands):
    if not all(shutil.which(x.split()[0]) for x in commands if not x.startswith("./")):
        pytest.skip(f"{commands} cannot be run here")
    for command in commands:
        done = subprocess.run(command.split(), cwd=folder, capture_output=True, timeout=60)
        assert done.returncode == 0, done.stderr
    return (done.stdout + done.stderr).decode()


def test_names_packets_and_voltages(tmp_path):
    system, scale = schema.build_system(SYSTEM, TraceFiles(Path()))
    env = system.scoring
    header = header_of(esjax.Reserve([0, 0.2]), "p", env, exporting.hardware(scale))
    (tmp_path / "policy.h").write_text(header.text, "utf-8")
    (tmp_path / "main.c").write_text(HOST)
    lines = output(tmp_path, "gcc -std=c99 -pedantic -Wall -Wextra -Werror main.c", "./a.out")
    *names, costs = lines.splitlines()[:3]
    assert (names, costs) == (NAMES, "15 100 334")
    first, second, capacitor, cell = np.loadtxt(lines.splitlines()[3:]).T
    x = np.arange(4500)
    np.testing.assert_array_equal(first, np.minimum(x // 15, 3))
    np.testing.assert_array_equal(second, np.minimum(3 * x // 1000, 4))
    millijoules = 10 * (np.clip(x, 2500, 3800) ** 2 - 2500**2) // 2000
    np.testing.assert_array_equal(capacitor, millijoules)
    np.testing.assert_array_equal(cell, 40_950 * np.clip(x - 3000, 0, 1200) // 1200)


@pytest.mark.parametrize(("names", "cause"), [(["a"], "list of 2"), (["a", "a"], "used twice")])
def test_bad_names(names, cause):
    with pytest.raises(esjax.InputError, match=f"^system.names.*{cause}"):
        schema.build_system(SYSTEM | {"names": names}, TraceFiles(Path()))


@pytest.fixture(scope="module")
def sampled():
    """The system of the stored policies."""
    system = schema.read(SAMPLES / "folder_2" / "scenario.toml")["system"]
    return schema.build_system(system, TraceFiles(Path()))[0].scoring


@pytest.mark.parametrize(
    "kind", ["table", "aggregated", "unequal_amounts", "priced", "max_weight", "greedy"]
)
def test_an_avr_acts_from_flash_as_the_host_does(tmp_path, sampled, kind):
    policy = esjax.load_policy(SAMPLES / "policies_2" / f"{kind}.npz")
    (tmp_path / "policy.h").write_text(esjax.export_c(policy, "p", env=sampled).text)
    (tmp_path / "main.c").write_text(CHECKSUM)
    host = output(tmp_path, "gcc main.c", "./a.out")
    build = "avr-gcc -std=c99 -Os -mmcu=atmega328p main.c -o avr.elf"
    avr = output(tmp_path, build, "simavr -m atmega328p -f 16000000 avr.elf")
    assert re.search(r"<\d+>", host)[0] in avr
    data = int(output(tmp_path, "avr-size avr.elf").splitlines()[1].split()[1])
    assert data <= 4  # the generator's word, and no table


def test_no_c_file_subscripts_a_table_which_on_an_avr_would_read_the_wrong_memory():
    files = list((ROOT / "esjax" / "firmware" / "c").glob("*.h"))
    assert files
    assert [x.name for x in files if re.search(r"esjax_\w+\[", x.read_text())] == []
