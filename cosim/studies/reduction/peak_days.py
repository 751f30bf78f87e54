"""The days on which each month's demand charge is likely to be set."""

from collections.abc import Collection

import numpy as np

from cosim.arrays import Floats
from cosim.engine.roles import Storage
from cosim.studies.billing import billing_months
from cosim.studies.reduction.days import Days, Diary


def estimated_import_kw(days: Days, net_load_kw: Floats, sampled_kw: Floats) -> Floats:
    """For every step of the run: its net load, plus what storage and losses add on the day most like its own."""
    diary, size = days.diary, len(days.numbers)
    net_kw = diary.shapes(net_load_kw)
    import_kw = np.full((size, diary.steps_a_day), np.nan)
    places = np.repeat(np.arange(size), diary.lengths[days.numbers])
    import_kw[places, diary.slot_of_step[np.concatenate(days.steps)]] = sampled_kw
    alike_kw, stands_for = net_kw[days.numbers], days.stands_for
    if stands_for is None:
        stands_for = np.array([np.nansum((net_kw - day) ** 2, axis=1) for day in alike_kw]).argmin(axis=0)
    at = stands_for[diary.day_of_step], diary.slot_of_step
    if not days.are_real:  # its inputs are not those of its date
        return np.asarray(np.nan_to_num(import_kw)[at])
    return np.asarray(net_load_kw + np.nan_to_num(import_kw - alike_kw)[at])


def peak_days(diary: Diary, net_load_kw: Floats, estimated_kw: Floats, stores: Collection[Storage]) -> Days:
    """In each month, the days of highest net load and estimated import, and the one that is hardest to shave.

    That is the day with most energy above the lowest peak that the stores' power allows.
    """
    months, shares = billing_months(diary.timeline)
    rating_kw, chosen = sum(store.most_discharge_kw for store in stores), set[int]()
    for month in range(len(shares)):
        own_kw, likely_kw = (np.where(months == month, kw, -np.inf) for kw in (net_load_kw, estimated_kw))
        chosen.update(diary.day_of_step[[own_kw.argmax(), likely_kw.argmax()]].tolist())
        if rating_kw:
            chosen.add(int(diary.sums(np.maximum(own_kw - own_kw.max() + rating_kw, 0)).argmax()))
    return Days(diary, np.array(sorted(chosen)), np.ones(len(chosen)), [""] * len(chosen))
