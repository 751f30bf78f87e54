"""Days and weights that the user chose."""

import numpy as np

from cosim.errors import Fault, InputError
from cosim.notes import Note
from cosim.scenario.reduce import GivenDays
from cosim.studies.reduction.days import Days, Diary
from cosim.timeline import Timeline


def given_days(entry: GivenDays, timeline: Timeline, field: str) -> Days:
    diary = Diary(timeline, field)
    known = {name: day for day in range(diary.count) for name in (str(day), diary.date(day))}
    last = diary.count - 1
    remedy = f"Give a date from {diary.date(0)} to {diary.date(last)}, or a number from 0 to {last}"
    if outside := [name for name in entry.weights if name not in known]:
        faults = (Fault(f"day {name} is not in the run", remedy, field=f"{field}.weights.{name}") for name in outside)
        raise InputError(*faults)
    by_day = {known[name]: weight for name, weight in entry.weights.items()}
    if len(by_day) < len(entry.weights):
        raise InputError(Fault("a day is given both by date and by number", "Keep one", field=f"{field}.weights"))
    numbers = np.array(sorted(by_day))
    weights = np.array([by_day[number] for number in numbers]) / (largest := max(by_day.values()))
    scale = timeline.steps / (weights @ diary.lengths[numbers])
    notes = [
        f"{diary.date(number)} has {diary.lengths[number]} of a day's {diary.steps_a_day} steps, yet stands for others."
        for number, weight in zip(numbers, weights * scale, strict=True)
        if not diary.whole[number] and weight > 1.001
    ]
    if abs(scale / largest - 1) > 1e-3:
        notes.append(Note("model_choice", f"The weights were multiplied by {scale / largest:.4g} to cover the run."))
    return Days(diary, numbers, weights * scale, [""] * len(numbers), notes=notes)
