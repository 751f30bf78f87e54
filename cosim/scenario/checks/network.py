"""Keys of the `network` section that act on nothing, or on more than their author may think."""

from collections.abc import Iterator

from cosim.engine.own_power import GENERATORS, LOADS, groups_of, own_terms
from cosim.engine.review import Review
from cosim.notes import Note
from cosim.scenario.checks.likely_mistakes import figure

_LIMITS = ("vm_min_pu", "vm_max_pu", "loading_max_percent")
_USUAL_FACTORS = (0.2, 2.0)  # of a meter's peak over the loads in the network's file


def warnings(review: Review) -> Iterator[Note]:
    given = review.scenario.network.model_fields_set
    if not review.has_network:
        if review.is_fixed("network.case", "network.file", "network.simbench"):
            for key in (key for key in _LIMITS if key in given):
                yield review.idle(key, "there is no network", "Give a case, file or simbench, or remove it")
        return
    if "loading_max_percent" in given and not review.inputs.network.branches.rated.any():
        yield review.idle("loading_max_percent", "no branch has a rating", "Give the network its ratings")
    yield from _of_factors(review)
    yield from _of_meter(review)
    yield from _of_columns(review)
    yield from _of_steady_generators(review)


def _of_factors(review: Review) -> Iterator[Note]:
    """A factor needs a power to multiply, and multiplies powers that follow their own series too."""
    spec, own = review.scenario.network, review.inputs.network.injections
    terms, groups = own_terms(spec, review.inputs), groups_of(own)
    has_power = (own.p_kw != 0) | (own.q_kvar != 0)
    has_power[terms.element] = True  # a column of `profiles` may give it one
    for key, group, noun, kind in (
        ("load_profile", LOADS, "loads", "load"),
        ("load_scale", LOADS, "loads", "load"),
        ("generation_profile", GENERATORS, "generators", "sgen"),
    ):
        value, chosen = getattr(spec, key), groups == group
        if value is None or (isinstance(value, float) and value in (0, 1)):
            continue
        chosen = own.kind == kind if has_power[chosen].any() else chosen
        count, zeros = int(chosen.sum()), int((chosen & ~has_power).sum())
        remedy = "Set their power and scaling in the network's file, or add components"
        if not (groups == group).any():
            yield review.idle(key, f"the network has no {noun} of its own in service", "Give it to a component")
        elif not has_power[groups == group].any():
            yield review.idle(key, f"all {count} of the network's {noun} have a power or a scaling of 0", remedy)
        elif zeros > count / 2:
            text = f"It has no effect on {zeros} of the network's {count} {kind} elements, whose power or scaling is 0"
            yield Note("idle_input", text, remedy, f"network.{key}")
        elif not isinstance(value, float) and any(name.startswith(f"{key}*") for name in terms.shapes):
            text = f"It multiplies {noun} that already follow `{'profiles' if spec.profiles else 'simbench'}`"
            yield review.overridden(key, text, "Remove it, unless the product of both is meant")
    if spec.load_scale == 0 and review.is_fixed("load_scale"):
        for key in (key for key in ("load_profile", "load_kw") if getattr(spec, key) is not None):
            yield review.idle(key, "load_scale is 0", "Remove one of them")


def _of_meter(review: Review) -> Iterator[Note]:
    spec, own = review.scenario.network, review.inputs.network.injections
    if spec.load_kw is None:
        return
    peak_kw, own_kw = float(review.inputs.values(spec.load_kw, "kW").max()), own.p_kw[groups_of(own) == LOADS].sum()
    if peak_kw and not _USUAL_FACTORS[0] <= peak_kw / own_kw <= _USUAL_FACTORS[1]:
        text = (
            f"Its peak of {figure(peak_kw)} kW rescales the network's loads to {figure(peak_kw / own_kw)} times "
            f"their own {figure(own_kw)} kW"
        )
        yield review.overridden("load_kw", text, "Check its unit. If it meters one customer, make that a component")
    for name, load in review.components.items():
        source = getattr(load, "nominal_kw", None)
        if isinstance(source, str) and isinstance(spec.load_kw, str) and source == spec.load_kw:
            text = f"The load {name} draws '{source}' too, so that demand counts twice"
            yield Note("counted_twice", text, "Keep one of them", "network.load_kw")


def _of_columns(review: Review) -> Iterator[Note]:
    spec = review.scenario.network
    if spec.profiles is None or spec.load_scale == 0:
        return
    terms = own_terms(spec, review.inputs)
    shapes = set(terms.shape.tolist())
    used = {name.partition("profiles.")[2] for number, name in enumerate(terms.shapes) if number in shapes}
    if idle := [column for column in review.inputs.series.table_units(spec.profiles) if column not in used]:
        text = f"{len(idle)} of its columns, such as '{idle[0]}', multiply a power or a scaling of 0"
        yield Note("idle_input", text, "Give those columns in kW, or the elements their power", "network.profiles")


def _of_steady_generators(review: Review) -> Iterator[Note]:
    """A network's file holds one moment: its PV would shine all night."""
    spec, own = review.scenario.network, review.inputs.network.injections
    terms = own_terms(spec, review.inputs)
    steady, power_kw = terms.shape < 0, terms.power_kva.real
    loads_vary = spec.profiles or not all(isinstance(v, float | None) for v in (spec.load_profile, spec.load_kw))
    if loads_vary and (given_kw := -power_kw[steady & (own.kind[terms.element] == "sgen")].sum()) > 0:
        text = f"Its loads follow a series, but its static generators give {figure(given_kw)} kW day and night"
        remedy = "Set generation_profile to a series, to 0, or to 1 if that is meant"
        yield Note("steady_generator", text, remedy, "network")
