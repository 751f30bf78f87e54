"""Typical days that are made by combining the clustered shapes of each input, as in section 3.2 of
Li, Wang, Chen and Wu, "Optimal planning of energy storage system in active distribution system based on fuzzy
multi-objective bi-level optimization", Journal of Modern Power Systems and Clean Energy 6(2), 342-355, 2018.
DOI 10.1007/s40565-017-0332-x.

The daily shapes of PV, wind and load are clustered apart. Their centres are combined as if independent, and the
likeliest combinations are kept, with their probabilities scaled to add up to 1.
"""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.notes import Note
from cosim.scenario.sections.year_models import CombinedDays
from cosim.studies.reduction.days import DayIndex, WeightedDays
from cosim.studies.reduction.drivers import Drivers, best_explanation
from cosim.studies.reduction.fuzzy import by_validity_index, fuzzy_c_means


def likeliest(probabilities: Sequence[Floats], count: int) -> tuple[Ints, Floats]:
    """The likeliest combinations, as [combination, input], and the probability of each."""
    combinations, products = np.zeros((1, 0), np.int64), np.ones(1)
    for shares in probabilities:  # a kept combination starts with a kept one, so the rest can be dropped early
        joined = np.outer(products, shares).ravel()
        kept = np.argsort(-joined, kind="stable")[:count]
        combinations = np.column_stack([combinations[kept // len(shares)], kept % len(shares)])
        products = joined[kept]
    return combinations, products


class DayCombiner:
    """Clusters the inputs once, and combines the clusters into any number of days."""

    def __init__(self, entry: CombinedDays, drivers: Drivers, field: str) -> None:
        self._day_index = day_index = DayIndex(drivers.timeline, field)
        day_index.need_whole_days(field)
        self._clusters, self._notes = {}, list[Note]()
        for key, (values, count) in drivers.clustered(entry.clusters, f"{field}.clusters").items():
            shapes = self._shapes(values)
            found = (
                by_validity_index(shapes, entry.seed) if count == "auto" else fuzzy_c_means(shapes, count, entry.seed)
            )
            self._clusters[key] = found
            if count == "auto":
                text = f"The validity index chose {found.count} shapes of {key}"
                self._notes.append(Note("model_choice", text, "For another number, give it under clusters"))
            elif found.count < count:
                text = f"The days of {key} fall into only {found.count} of {count} clusters"
                self._notes.append(Note("model_choice", text, "Ask for no more than that under clusters"))
        if drivers.events:
            self._notes.append(Note("model_limit", "Made days leave out the events", "Use typical_days"))
        labels = {key: clusters.labels for key, clusters in self._clusters.items()}
        followed = drivers.keys_followed(labels)
        self._centres: dict[str, tuple[int, Floats]] = {}  # of each input: the clustering that it follows, its centres
        for name, values in drivers.varying.items():
            shapes = self._shapes(values)
            key = followed.get(name) or best_explanation(shapes, labels)
            self._centres[name] = list(labels).index(key), self._clusters[key].centres_of(shapes)

    def combine(self, count: int) -> WeightedDays:
        day_index, notes = self._day_index, list(self._notes)
        combinations, products = likeliest([clusters.shares for clusters in self._clusters.values()], count)
        if products.sum() < 1 - 1e-9:
            text = f"The combinations that are kept have {products.sum():.0%} of the probability"
            notes.append(Note("model_limit", text, "Raise days"))
        weights = products / products.sum() * day_index.timeline.steps / day_index.steps_a_day
        made = {name: centres[combinations[:, key]] for name, (key, centres) in self._centres.items()}
        names = [", ".join(f"{k} {n + 1}" for k, n in zip(self._clusters, row, strict=True)) for row in combinations]
        return WeightedDays(day_index, self._dates(combinations), weights, names, made=made, notes=notes)

    def _shapes(self, values: Floats) -> Floats:
        return np.compress(self._day_index.whole, self._day_index.shapes(values), axis=0)

    def _dates(self, combinations: Ints) -> Ints:
        """The date on which each combination runs: the most similar unused one. Controllers may read the calendar."""
        whole, dates = np.flatnonzero(self._day_index.whole), []
        taken = np.zeros(len(whole))
        for row in combinations:
            likeness = np.prod([c.memberships[n] for c, n in zip(self._clusters.values(), row, strict=True)], axis=0)
            dates.append(int((likeness - 2 * taken).argmax()))
            taken[dates[-1]] += 1
        return np.asarray(whole[dates], np.int64)
