"""The twin of a heated plate as an FMU, which FMPy runs under a PI controller that holds the chip's temperature."""

import shutil
from pathlib import Path
from typing import Any

import common
import fmpy
import numpy as np
from digital_twin import DT, TRUTH, plate

import fem_rom

CHIP, END = [0.03, 0.025], 900.0
PERIOD = 2.5  # s. The controller has a clock of its own, which is no multiple of the model's step.
GAIN, INTEGRAL_TIME = 0.6, 12.0  # W/K and s


def wanted(time: Any) -> Any:
    return np.where(time < 300, 60.0, 75.0)


def air(time: Any) -> Any:
    """The room's temperature. A door opens after ten minutes."""
    return np.where(time < 600, 25.0, 12.0)


def controlled(path: Path, most_power: float) -> Any:
    """Run the FMU in a closed loop, as a system simulator does. Return each period's time, temperature and power."""
    description, folder = fmpy.read_model_description(path), fmpy.extract(path)
    place = {variable.name: variable.valueReference for variable in description.modelVariables}
    fmu = fmpy.instantiate_fmu(folder, description)
    fmu.setupExperiment(startTime=0.0)
    fmu.setReal([place["conductivity"], place["cooling"]], TRUTH)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    integral, rows = 0.0, []
    for time in np.arange(0, END, PERIOD):
        (temperature,) = fmu.getReal([place["chip"]])
        miss = wanted(time) - temperature
        power = np.clip(GAIN * miss + integral, 0, most_power)  # a value out of range would be an error
        if 0 < power < most_power:  # or the integral would wind up while the heater is at its limit
            integral += GAIN * miss * PERIOD / INTEGRAL_TIME
        fmu.setReal([place["power"], place["air"]], [power, air(time)])
        fmu.doStep(time, PERIOD)
        rows.append([time, temperature, power])
    fmu.terminate()
    fmu.freeInstance()
    shutil.rmtree(folder)
    return np.transpose(rows)


def run(folder: Path, n: int = 100, platform: str | None = None) -> dict[str, Any]:
    problem = plate(n)
    model = fem_rom.reduce(problem, tol=1e-5)
    model.units = {"power": "W", "air": "°C", "temperature": "°C", "time": "s", "x": "m"} | {
        "conductivity": "W/(m K)",
        "cooling": "W/(m² K)",
    }
    model.description = "A chip on a metal plate of 100 × 50 × 2 mm, which a fan cools."
    model.write_fmu(folder / "plate.fmu", probes={"chip": CHIP}, platforms=platform and [platform])
    model.write_html(folder / "plate.html", probes={"chip": CHIP}, title="A heated plate")
    times, temperatures, powers = controlled(folder / "plate.fmu", model.inputs["power"][1])

    # The full-order loop gets each signal's mean over each of its steps, as the FMU does.
    signals = {"power": powers, "air": air(times)}
    means = {name: signal.repeat(5).reshape(-1, 2).mean(axis=1) for name, signal in signals.items()}
    full = common.sensed(problem, problem.solve(TRUTH, inputs=means).real, [CHIP])[:, 0]
    steps = (times[1:] // DT).astype(int) - 1
    error = abs(temperatures[1:] - full[steps]).max()
    misses = [abs(temperatures - wanted(times))[times < end][-1] for end in (300, 600, END)]

    with common.figure(folder / "control.png", "The chip's temperature, °C", "The controller's power, W") as axes:
        axes[0].plot(times, wanted(times), "k--", linewidth=0.8, label="wanted")
        axes[0].plot(times, temperatures, label="the FMU")
        axes[0].plot(times[1::12], full[steps][::12], ".", label="the full model")
        axes[0].legend(fontsize="small")
        axes[1].step(times, powers, where="post")
        for ax in axes:
            ax.set(xlabel="time, s")
    common.say(f"Before each change and at the end, the chip is within {max(misses):.1g} K of what is wanted.")
    common.say(f"The FMU is within {error:.1g} K of the full model under the same signals.")
    return {"misses": misses, "error": error, "powers": powers}


if __name__ == "__main__":
    common.main(
        run,
        n=(int, "the cells along the short side (default: 100)"),
        platform=(str, "the one platform to build the FMU for (default: all)"),
    )
