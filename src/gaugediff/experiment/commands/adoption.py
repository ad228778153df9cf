"""What a checkpoint or the user's files decide, where a draft of the settings leaves it open."""

import warnings
from typing import Any

from gaugediff.analysis.naming import default_loss_of
from gaugediff.diffusion.own_sampler import chosen_parts
from gaugediff.experiment.config.layers import start_files
from gaugediff.experiment.config.schema import Evaluation, Generate, Refine, Sample, Train
from gaugediff.experiment.console import say
from gaugediff.experiment.runs.plugins import targets, trusted_target
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.functions import is_chosen, name_of
from gaugediff.physics.actions import UNKNOWN, WILSON, canonical_action, describe
from gaugediff.physics.dirac import Fermions
from gaugediff.problems import InputError
from gaugediff.registry import Part
from gaugediff.storage.checkpoint import Checkpoint
from gaugediff.storage.source import Source
from gaugediff.storage.statements import HEADER, doubt_of_beta, quoted

PLAIN_THEORY = {"action": WILSON, "fermions": {"name": "none"}}
"""What a stored theory or config means by leaving these out."""
_INHERITED = ("model", "schedule", "sampler", "corrector", *PLAIN_THEORY)


def _dimension(lattice: Lattice) -> int:
    return 0 if lattice == MATRIX else lattice.dimension


def _place(draft: Train | Generate | Refine, group: Group, lattice: Lattice) -> None:
    draft.group, draft.dimension = group.name, _dimension(lattice)
    draft.lattice = None if lattice == MATRIX else str(lattice)


def adopt_files(draft: Train | Generate | Refine, source: Source) -> None:
    """The group and the lattice. What the user gave as well must agree."""
    other_group = Group.parse(draft.group or source.group) != source.group
    if other_group or draft.dimension not in (None, _dimension(source.lattice)):
        raise InputError(
            f"the files hold {source.group} on {source.lattice}: drop group, dimension and lattice"
        )
    _place(draft, source.group, source.lattice)


def adopt_theory(draft: Train | Generate | Refine, source: Source) -> None:
    """The beta, the action and the fermions that the files state, unless the user states others."""
    if draft.action.get("name") == UNKNOWN["name"]:
        return
    draft.beta = source.beta if draft.beta is None else draft.beta
    for kind, plain in PLAIN_THEORY.items():
        if not is_chosen(given := getattr(draft, kind)):
            stated = source.dynamics.get(kind, plain)
            setattr(draft, kind, _plain("the files", kind, plain if stated == UNKNOWN else stated) | given)


def adopt_data(draft: Train, source: Source) -> None:
    """A header's beta is announced with the action that it is taken for. The links must then fit both."""
    adopt_files(draft, source)
    is_open = draft.beta is None and not draft.betas and draft.action.get("name") != UNKNOWN["name"]
    is_open = is_open and start_files(draft.algorithm) is None  # those files may state it
    if is_open and (doubt := doubt_of_beta(source)):
        lines = f" (their headers have {quoted(source)})" * bool(quoted(source))
        raise InputError(f"beta must be given, as the files {doubt}{lines}: give beta=..., or action=unknown")
    if is_open or "theory" in source.attributes:
        adopt_theory(draft, source)
    if is_open and (HEADER in source.attributes or "theory" not in source.attributes):
        quarks = Fermions.parse(draft.fermions) or "no fermions"
        say(
            f"note: beta = {draft.beta:g} is from the files' headers, and is taken for the "
            f"{describe(canonical_action(draft.action))} with {quarks}: else give action= or fermions="
        )


def adopt_start(draft: Train | Generate, source: Source) -> None:
    adopt_files(draft, source)
    adopt_theory(draft, source)


def _plain(owner: str, kind: str, part: Any) -> Part:
    """A stored part goes into config.yaml, where nested targets and interpolations would be obeyed."""
    noted = kind in ("network", "sampler", "corrector")
    if any(targets([*part.values()] if noted else part)) or "${" in str(part):
        raise InputError(f"the {kind} {part} of {owner} holds more than plain values: give it in your config")
    return dict(part)


def _stored(checkpoint: Checkpoint, kind: str) -> Part:
    part = checkpoint.theory.get(kind, PLAIN_THEORY[kind]) if kind in PLAIN_THEORY else vars(checkpoint)[kind]
    return _plain("the checkpoint", kind, part)


def _usable(kind: str, part: Part, checkpoint: Checkpoint, plugins: list[str]) -> Part:
    """A stored `_target_` is followed only into the plugins that the user named."""
    if "_target_" in part and (target := trusted_target(kind, part, plugins)):
        return part | {"_target_": target}
    checkpoint.require_registered(kind, part)
    return part


def adopt_network(draft: Train | Sample, checkpoint: Checkpoint) -> None:
    """The user's own, or else the checkpoint's with the user's changes."""
    given = draft.model
    if "name" in given or ("_target_" in given and len(given) > 1):
        return
    stored = _stored(checkpoint, "network")
    if "_target_" not in given:
        draft.model = _usable("network", stored, checkpoint, draft.plugins) | given
    elif "_target_" in stored:
        draft.model = stored | given


def adopt_sampler(draft: Evaluation, checkpoint: Checkpoint) -> None:
    given = {"sampler": draft.sampler, "corrector": draft.corrector}
    stored = [{} if is_chosen(part) else _stored(checkpoint, kind) for kind, part in given.items()]
    for kind, part in zip(given, chosen_parts(draft.sampler, draft.corrector, *stored), strict=True):
        if "_target_" not in given[kind]:
            part = _usable(kind, part, checkpoint, draft.plugins)
        elif name_of(part).rpartition(".")[2] == name_of(vars(checkpoint)[kind]).rpartition(".")[2]:
            part = _stored(checkpoint, kind) | part if "_target_" in vars(checkpoint)[kind] else part
        setattr(draft, kind, part)


def leaves_nothing_open(draft: Train) -> bool:
    """As a run's stored settings do."""
    return bool(draft.group) and all(is_chosen(getattr(draft, kind)) for kind in _INHERITED)


def adopt_dynamics(draft: Train | Refine, checkpoint: Checkpoint) -> None:
    for kind in PLAIN_THEORY:
        if "name" not in (given := getattr(draft, kind)):
            setattr(draft, kind, _stored(checkpoint, kind) | given)


def adopt_init(draft: Train, checkpoint: Checkpoint) -> None:
    adopt_network(draft, checkpoint)
    if "name" not in draft.schedule:
        draft.schedule = _stored(checkpoint, "schedule") | draft.schedule
        checkpoint.require_registered("schedule", draft.schedule)
    adopt_sampler(draft, checkpoint)
    theory, draft.betas = checkpoint.theory_on(), draft.betas or checkpoint.betas
    adopt_dynamics(draft, checkpoint)
    if draft.data.path is None:  # own files decide the theory
        if draft.dimension is None or draft.lattice is None:
            if draft.dimension not in (None, _dimension(theory.lattice)):
                raise InputError(f"init={draft.init} is a model of {theory}: drop dimension")
            _place(draft, Group.parse(draft.group or theory.group), theory.on(draft.lattice).lattice)
        draft.group = draft.group or theory.group.name
        draft.beta = theory.to_dict()["beta"] if draft.beta is None else draft.beta
    loss: Any = checkpoint.config.get("loss")
    default = default_loss_of(name_of(draft.model))
    is_other = isinstance(loss, dict) and is_chosen(loss) and name_of(loss) != default
    if is_other and not (isinstance(draft.loss, dict) and is_chosen(draft.loss)):
        warnings.warn(
            f"init was trained with the loss {name_of(loss)}, and this run uses {default.replace('_', ' ')}: "
            "name that loss to go on with it",
            stacklevel=1,
        )
