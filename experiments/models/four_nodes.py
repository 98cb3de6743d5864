"""The cost of a sweep over the paper's 28.6 million states. As a script, it runs on any release."""

import time

import esjax


def sweeping() -> dict[str, float | list[float]]:
    """The mean of sweeps 7 to 16 of the paper's four nodes, which hold two extrapolations."""
    data, times = [esjax.Poisson(mean) for mean in (2, 1, 1, 1)], []
    env = esjax.make_env(data=data, energy=esjax.Poisson(25), data_buffer=30, energy_buffer=30)

    def progress(sweep: int, lower: float, upper: float) -> None:
        times.append(time.process_time())
        if len(times) == 16:
            raise InterruptedError(lower, upper)

    try:
        esjax.solve(env, progress=progress)
    except InterruptedError as stop:
        bounds = list(stop.args)
    return {"states": 31**5, "bounds": bounds, "seconds a sweep": (times[-1] - times[5]) / 10}


if __name__ == "__main__":
    print(sweeping())
