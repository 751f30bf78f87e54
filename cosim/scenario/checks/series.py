"""Keys and values of a series that the run does not use."""

from collections.abc import Iterator

from cosim.engine.review import Review
from cosim.notes import Note
from cosim.series.record import duration_label
from cosim.timeline import DAY_S

_VALUES_IN_A_DAY = (24, 48, 96)


def warnings(review: Review) -> Iterator[Note]:
    steps, step_s = review.timeline.steps, review.timeline.step_s
    scales_wind = any(getattr(device, "hub_height_m", None) for device in review.scenario.components.values())
    for name, spec in review.scenario.series.items():
        here = review.at(f"series.{name}")
        count = len(spec.values) if spec.values and not spec.step else 0
        if count > steps and not spec.repeat and here.is_fixed("time"):
            text = f"Each value is one step of the run, so the last {count - steps:,} of {count:,} have no effect"
            yield Note("idle_input", text, "Give the series its own `step`, or cut it", f"{here.place}.values")
        elif count in _VALUES_IN_A_DAY and spec.repeat and count * step_s < DAY_S:
            text = f"Each value is one step of the run, so the {count} repeat every {duration_label(count * step_s)}"
            yield here.overridden("values", text, f"If they are a day, add step: {duration_label(DAY_S // count)}")
        if spec.wind_height_m and not scales_wind and here.is_fixed("components"):
            yield here.idle("wind_height_m", "no turbine has a hub_height_m", "Give a turbine one, or remove this")
