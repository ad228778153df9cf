"""The defaults of a training that depend on its method, and on the size of the user's files."""

from typing import Any

from gaugediff.analysis.conclusion import FEWEST_SAMPLES
from gaugediff.experiment.config.files import CONF, read_yaml
from gaugediff.experiment.config.schema import TRAINING_FILES, Train
from gaugediff.experiment.console import say
from gaugediff.experiment.runs.plugins import imported
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.windows import usual_window
from gaugediff.functions import is_chosen
from gaugediff.networks.interface import method_of
from gaugediff.networks.method import Method
from gaugediff.physics.theory import Theory
from gaugediff.registry import Part, factory_of

_STEP_LINKS = 1 << 15  # many small steps train better than a few large ones
_BATCH_LINKS, _SAMPLED_LINKS, _MONITORED_LINKS = 1 << 18, 1 << 22, 1 << 12


def method_in(model: Part) -> Method:
    """That of the class which these settings name."""
    if "_target_" in model:
        return method_of(imported("model", {"_target_": model["_target_"]})["_target_"])
    return method_of(factory_of("network", model.get("name")))


def suit_method(draft: Train, method: Method) -> None:
    """Its sampler and batch size, unless the user has chosen others. Stated settings of the sampler stay."""
    if method.batch_size:
        draft.replace_unstated({"batch_size": method.batch_size})
    stated = {key: x for key, x in draft.sampler.items() if draft.unstated.get(f"sampler.{key}", ...) != x}
    if method.sampler and not is_chosen(stated):
        file = CONF / "sampler" / f"{method.sampler}.yaml"
        draft.sampler = (read_yaml(file)[0] if file.exists() else {"name": method.sampler}) | stated


def _fitting(links: int, lattice: Lattice, least: int, most: int) -> int:
    return min(most, max(least, links // lattice.links))


def suit_files(draft: Train, theory: Theory, count: int) -> None:
    """For a method that cuts windows from few, large files: change what the user left, and say so."""
    data, lattice = draft.data, theory.lattice
    wanted: dict[str, Any] = {}
    if lattice.links > _STEP_LINKS and data.window is None:
        wanted["data.window"] = str(usual_window(lattice, 1))
    if window := data.window or wanted.get("data.window"):
        wanted |= {"data.margin": 1, "tune": 0.25}
    wanted |= {
        "batch_size": _fitting(_STEP_LINKS, Lattice.parse(window or lattice), 1, draft.batch_size),
        "samples": _fitting(_SAMPLED_LINKS, lattice, FEWEST_SAMPLES, draft.samples),
        "sample_batch": _fitting(_BATCH_LINKS, lattice, 1, draft.sample_batch),
    }
    if lattice.links > _MONITORED_LINKS:
        wanted |= {"monitor.every": 0, "val_every": 250}
    is_few = count < 5 * FEWEST_SAMPLES  # a held-out fifth could judge nothing
    if is_few and not (draft.callbacks or draft.trainer.get("callbacks")):
        wanted["data.val"] = 0
    if (is_few or theory.is_known) and count > 1 and "test" in draft.unstated:
        wanted["reference"] = TRAINING_FILES
    if changed := draft.replace_unstated(wanted):
        say(f"for {count} configurations of {lattice}: {' '.join(f'{k}={v}' for k, v in changed.items())}")
