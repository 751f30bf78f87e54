"""A run into a file, with checkpoints from which an interrupted one goes on to the same answer."""

import json
import logging
import time
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cosim import cache
from cosim.engine import python_state, random_numbers
from cosim.engine.plant import Plant
from cosim.errors import Fault, InputError
from cosim.results.atomic import replacing
from cosim.results.file_sink import FileSink
from cosim.results.layout import Recorded
from cosim.results.summary import Summary
from cosim.session import Session

CHECKPOINT_EVERY_S = 2.0
_LOG = logging.getLogger("cosim")


def run_to_file(
    summary: Summary,
    path: Path,
    recorded: dict[str, Recorded],
    attributes: Mapping[str, Any],
    verify: int,
    resume: bool,
    progress: Callable[[int], None],
) -> Session:
    plant = summary.plant
    identity = _identity(plant, attributes, recorded, verify)
    with FileSink(path, recorded) as sink:
        saved = _load(sink.checkpoint) if resume else None
        if saved and str(saved["identity"]) != identity:
            problem = "The scenario, its inputs or the code have changed since this run was interrupted"
            raise InputError(Fault(problem, "Run it afresh, without --resume", file=str(path)))
        if saved and sink.reopen():
            session = Session(summary, sink, verify, progress, int(saved["step"]))
            _restore(plant, session, saved)
        else:
            if resume:
                _LOG.warning("There is no checkpoint to resume from: starting at the first step.")
            session = Session(summary, sink, verify, progress)
            sink.begin(attributes, plant.steps)
        session.after_chunk = _Checkpoints(plant, session, sink, identity).consider
        session.finish()
    return session


class _Checkpoints:
    def __init__(self, plant: Plant, session: Session, sink: FileSink, identity: str) -> None:
        self._plant, self._session, self._sink, self._identity = plant, session, sink, identity
        self._due = time.monotonic() + CHECKPOINT_EVERY_S

    def consider(self, step: int) -> None:
        if step == self._plant.steps or time.monotonic() < self._due:
            return
        plant, summary = self._plant, self._session.summary
        try:
            devices = {name: python_state.encode(live) for name, live in plant.devices.items() if live.runs_in_python}
        except python_state.UnstorableError as error:
            _LOG.warning("This run cannot be resumed: %s", error)
            self._due = np.inf
            return
        arrays = {f"extremes.{key}": found.bounds for key, found in summary.extremes.items()}
        arrays |= {f"usage.{key}": values for key, values in self._session.usage.state().items()}
        texts = {
            "identity": self._identity,
            "devices": json.dumps(devices),
            "figures": json.dumps(summary.totals.figures),
        }
        self._sink.make_durable()
        with replacing(self._sink.checkpoint) as temporary, temporary.open("wb") as file:
            np.savez(
                file, allow_pickle=False, step=step, board=plant.board.numbers[: plant.board.used], **texts, **arrays
            )
        self._due = time.monotonic() + CHECKPOINT_EVERY_S


def _load(path: Path) -> dict[str, Any] | None:
    """None if it is missing or damaged. A zip file carries checksums."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            return dict(saved) if "identity" in saved else None
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile):
        return None


def _restore(plant: Plant, session: Session, saved: dict[str, Any]) -> None:
    def group(prefix: str) -> dict[str, Any]:
        return {key.removeprefix(prefix): values for key, values in saved.items() if key.startswith(prefix)}

    plant.board.numbers[: len(saved["board"])] = saved["board"]
    for name, state in json.loads(str(saved["devices"])).items():
        python_state.restore(plant.devices[name], state)
    session.summary.totals.figures = json.loads(str(saved["figures"]))
    session.summary.totals.notes += random_numbers.resumed_notes(plant.devices.values())
    for key, bounds in group("extremes.").items():
        session.summary.extremes[key].bounds[:] = bounds
    session.usage.restore(group("usage."))


def _identity(plant: Plant, attributes: Mapping[str, Any], recorded: dict[str, Recorded], verify: int) -> str:
    described = [attributes[key] for key in ("scenario", "input_hashes", "versions")]
    code = sorted({python_state.code_digest(type(live.config)) for live in plant.devices.values()})
    return cache.digest(*described, code, list(recorded), verify, plant.steps, plant.board.used)
