"""Flash, stack and instructions of 16-node policies on a Cortex-M0, under QEMU.

It needs Debian's gcc-arm-none-eabi and qemu-system-arm, and fails if a limit is passed or if the
board acts otherwise than the same C on this computer.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import esjax
from esjax.firmware import trial
from esjax.runs import startup

LIMITS = 16_000, 1000, 100_000
NODES, CASES = 16, 1000
GCC = "arm-none-eabi-gcc -mcpu=cortex-m0 -mthumb -std=gnu99 -Os -nostartfiles -Wl,--gc-sections"
# With -icount, the clock moves by the same amount for each instruction.
QEMU = "qemu-system-arm -M microbit -nographic -nic none -semihosting -icount shift=6 -kernel"
LAYOUT = "SECTIONS { . = 0; .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } }"
DECIDE = """#include "policy.h"
void decide(const uint32_t *queues, uint32_t energy, uint32_t *action) {
    p_act(queues, energy, 0, 0, action);
}
"""


def states(env: esjax.Env, policy: Any) -> np.ndarray:
    """Half from a run, and half from anywhere, the fullest included."""
    run = esjax.record(env, policy, jax.random.key(1), steps=10 * CASES).state
    ends = np.array([*env.data_buffers, env.energy_buffer])
    anywhere = np.random.default_rng(0).integers(ends + 1, size=(CASES // 2 - 1, NODES + 1))
    return np.vstack([np.column_stack([run.queues, run.energy])[::20], anywhere, ends])


def measure(header: str, cases: np.ndarray, folder: Path) -> tuple[tuple[int, ...], np.ndarray]:
    """The flash, the most stack, the most and the mean instructions; and the actions."""

    def call(command: str, *more: Any) -> str:
        options = {"cwd": folder, "capture_output": True, "text": True, "timeout": 600}
        done = subprocess.run([*command.split(), *more], stdin=subprocess.DEVNULL, **options)
        return done.stdout + done.stderr if done.returncode == 0 else sys.exit(done.stderr)

    rows = str(cases.tolist()).replace("[", "{").replace("]", "}")
    listed = f"#define NODES {NODES}\nstatic const uint32_t cases[][NODES + 1] = {rows};\n"
    files = {"policy.h": header, "decide.c": DECIDE, "cases.h": listed, "layout.ld": LAYOUT}
    for name, text in files.items():
        (folder / name).write_text(text)
    call(f"{GCC} -e decide decide.c -o alone.elf")
    flash = sum(map(int, call("arm-none-eabi-size alone.elf").splitlines()[1].split()[:2]))
    call(
        f"{GCC} -T layout.ld -I. decide.c -o board.elf",
        Path(__file__).with_name("board.c").resolve(),
    )
    first, *lines = (
        [int(x, 16) for x in line.split()] for line in call(QEMU, "board.elf").splitlines()
    )
    found = np.array(lines)
    instructions = found[:, 0] * 100_000 / first[0]
    return (flash, found[:, 1].max(), round(instructions.max()), round(instructions.mean())), found[
        :, 2:
    ]


def main() -> None:
    startup.configure()
    env = esjax.tasks.make(f"Crowd{NODES}-v0")
    learned = esjax.train(env, esjax.Decomposed(), jax.random.key(0), curve_points=0).policy[0]
    print("| Policy | Flash | Stack | Most instructions | Mean | Cost in C | In Python |")
    print("|---" * 7 + "|")
    for name, policy in (
        ("decomposed", learned),
        ("max_weight", esjax.MaxWeight(battery_weight=3)),
    ):
        header, cases = esjax.export_c(policy, "p", env=env).text, states(env, policy)
        with tempfile.TemporaryDirectory() as folder:
            sizes, actions = measure(header, cases, Path(folder))
        rows = np.zeros((CASES, 3 * NODES + 5), int)  # as `host.c` reads them
        rows[:, :NODES], rows[:, 3 * NODES] = cases[:, :-1], cases[:, -1]
        with trial.compiled(header, CASES, 1) as decide:
            np.testing.assert_array_equal(actions, decide(rows))
        run = trial.trial(policy, env, runs=32, warmup=3000, steps=20_000)
        cells = [
            f"`{name}`",
            *(f"{x:,}" for x in sizes),
            f"{run.cost:.4g}",
            f"{run.python_cost:.4g}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
        if run.infeasible or any(np.greater(sizes[:3], LIMITS)):
            sys.exit(f"{name} passes a limit of {LIMITS}, or acted infeasibly")


if __name__ == "__main__":
    main()
