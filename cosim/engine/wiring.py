"""The operations that run the rules: those that run once a step, and those that repeat until they settle."""

from collections.abc import Callable
from typing import Any, NamedTuple

from cosim.arrays import Floats
from cosim.engine import fleet, jit, transfers
from cosim.engine.board import Board
from cosim.engine.clock import Clock
from cosim.engine.fields import Kind
from cosim.engine.jit import Call, compiled
from cosim.engine.ordering import Rule
from cosim.engine.program import Link, Op
from cosim.engine.settling import Settled
from cosim.errors import under


class _Check(NamedTuple):
    outputs: Any
    numbers: Floats


@compiled
def _refuse_nan(job: _Check, clock: Clock) -> None:
    for output in job.outputs:
        if job.numbers[output.address] != job.numbers[output.address]:
            raise ArithmeticError


class Wiring:
    """The rules on one signal form a chain, by priority: each gets the value so far, and may leave it or change it."""

    def __init__(
        self, rules: list[Rule], defaults: dict[int, float], board: Board, look_ahead: Callable[[Rule, str, str], Call]
    ) -> None:
        """`defaults` are those of the components' requests, by address. What else is written is a network setting."""
        self._board, self._look_ahead = board, look_ahead
        self.awake = {rule: board.allocate() for rule in rules if rule.live.config.period}
        self.has_repeats = any(rule.repeats for rule in rules)
        self.left_out = {rule.live.name: board.allocate() for rule in rules if rule.repeats}  # see `conflicts`
        self._settled = self._find_settled(rules, defaults)
        self._repeated_fields = {address for rule in rules if rule.repeats for address in rule.own()}
        written = {address for rule in rules for address in rule.written().values()}
        resets = [(board.constant(defaults[a]), self._view(a, False)) for a in sorted(written) if a in defaults]
        self.once = [Op(links=resets)]
        self.repeated = [Op(links=[(signal.base, signal.proposed) for signal in self.settled])]
        for rule in sorted(rules, key=lambda rule: rule.repeats):
            with under(rule.live.place):
                self._wire(rule)
        self.fall_asleep = Op(links=[(board.constant(0.0), flag) for flag in self.awake.values()])

    @property
    def settled(self) -> list[Settled]:
        return list(self._settled.values())

    def _find_settled(self, rules: list[Rule], defaults: dict[int, float]) -> dict[int, Settled]:
        writers: dict[int, tuple[str, list[str]]] = {}
        for rule in rules:
            for name, address in rule.written().items() if rule.repeats else ():
                writers.setdefault(address, (name, []))[1].append(rule.live.name)
        settled = {}
        for address, (name, names) in writers.items():
            is_setting = address not in defaults  # it stays where it was put, so it is its own base
            base = address if is_setting else self._board.allocate()
            settled[address] = Settled(name, address, base, self._board.allocate(), is_setting, tuple(names))
        return settled

    def _view(self, address: int, repeats: bool) -> int:
        if signal := self._settled.get(address):
            return signal.proposed if repeats else signal.base
        return address

    def _wire(self, rule: Rule) -> None:
        live, gate = rule.live, self.awake.get(rule, -1)
        ops = self.repeated if rule.repeats else self.once
        for key, field in live.declared(Kind.FORECAST):
            for name in live.signal_names(field.path):
                self.once.append(Op(self._look_ahead(rule, key, name), gate=gate))
        inputs = rule.reads | rule.writes
        links: list[Link] = []
        if rule.repeats:
            links = self._keep_state(rule)
        if rule.repeats and not live.config.settles:  # it is to see the step before's network, like any other
            fixed = {key: signals for key, signals in rule.reads.items() if not self._changes_in_step(signals)}
            self.once += self._gather(rule, fixed, gate)
            inputs = {key: signals for key, signals in inputs.items() if key not in fixed}
        end = Op()
        if rule.repeats:
            ops.append(Op(gate=self.left_out[live.name], jump=end))
        *sums, copies = self._gather(rule, inputs, gate)
        ops += [*sums, Op(live.hook("control"), [*links, *copies.links], gate)]
        outputs = {key: live[key] for key, signals in rule.writes.items() if signals}
        if outputs:
            ops.append(Op(self._check(live.name, outputs), gate=gate))
        for key, output in outputs.items():
            targets = [self._view(address, rule.repeats) for address in rule.writes[key].values()]
            if len(targets) == 1:
                ops.append(Op(links=[(output, targets[0])]))
            else:
                names, ways = (
                    list(rule.writes[key]),
                    {"on_grid_only": _keeps_to_the_grid(rule), "repeats": rule.repeats},
                )
                ops.append(Op(fleet.share_out(output, names, targets, self._board, **ways)))
        ops.append(end)

    def _changes_in_step(self, signals: dict[str, int]) -> bool:
        return any(address in self._settled or address in self._repeated_fields for address in signals.values())

    def _keep_state(self, rule: Rule) -> list[Link]:
        """Each pass starts from the state at the start of the step, so only the last one counts."""
        saves = [(rule.live[key], self._board.allocate()) for key, _ in rule.live.declared(Kind.SIGNAL, Kind.STATE)]
        self.once.append(Op(links=saves))
        return [(copy, field) for field, copy in saves]

    def _gather(self, rule: Rule, inputs: dict[str, dict[str, int]], gate: int) -> list[Op]:
        """Operations that fill the rule's fields. The last one only copies."""
        sums: transfers.Sums = {}
        of_batteries: dict[int, dict[str, int]] = {}
        links, target = [], rule.live.signal_names("{target}")
        for key, signals in inputs.items():
            sources = {name: self._view(address, rule.repeats) for name, address in signals.items()}
            if _keeps_to_the_grid(rule) and fleet.may_be_parted(target, list(sources), self._board):
                of_batteries[rule.live[key]] = sources
            elif len(sources) == 1:
                links += [(source, rule.live[key]) for source in sources.values()]
            elif sources:
                weights = fleet.weights(list(sources), self._board)
                sums[rule.live[key]] = list(zip(sources.values(), weights, strict=True))
        calls = transfers.add_up(sums, self._board), fleet.add_up_on_grid(target, of_batteries, self._board)
        return [*(Op(call, gate=gate) for call in calls), Op(links=links, gate=gate)]

    def _check(self, owner: str, outputs: dict[str, int]) -> Call:
        numbers = self._board.numbers

        def explain(clock: Clock) -> None:
            for key, address in outputs.items():
                if numbers[address] != numbers[address]:
                    raise ArithmeticError(f"it set {key} to NaN. A dead bus's voltage is NaN: test for that first")

        call = jit.bind(_refuse_nan, _Check(jit.rows([("address", "u4")], list(outputs.values())), numbers))
        return Call(explain, call.address, call.data, call, owner)


def _keeps_to_the_grid(rule: Rule) -> bool:
    return getattr(rule.live.config, "keeps_to_the_grid", False)
