"""Running chains into a file, which the first rank writes. A signal to stop loses no update."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch

from gaugediff.compat import stored
from gaugediff.experiment.console import held_signals, progress
from gaugediff.montecarlo.chains import Chains
from gaugediff.storage.partial import EnsembleWriter

_SAVE_EVERY = 60.0  # seconds, which SIGKILL may lose
_MEET_EVERY = 0.2  # seconds, and ten times that for several ranks, which then wait for the slowest


class Generation:
    """`samples` configurations of `chains`. Row i is from chain i % `chains.count`."""

    def __init__(self, chains: Chains, samples: int, open_writer: Callable[[], EnsembleWriter]) -> None:
        self.chains, self.samples, self.ranks = chains, samples, chains.ranks
        self.writer = open_writer() if self.ranks.is_first else None
        if self.ranks.from_first(bool(self.writer and self.writer.state)):
            chains.load_state_dict(self.ranks.dealt(self._saved_state))
        elif self.writer:
            self.writer.save({})  # from now on there is something to resume
        self._saved_at, self._due = chains.updates, time.monotonic() + _SAVE_EVERY

    def _saved_state(self, rank: int) -> dict[str, Any]:
        assert self.writer and self.writer.state
        state, count = self.writer.state, self.chains.count
        own = self.ranks.share(count, rank)
        if stored.holds_all_chains(state):
            return state | {"links": state["links"][own.start : own.stop].clone()}
        return state | {"links": self.writer.saved_links(own, count)}

    def _save(self, links: bool) -> None:
        """Chains that have just been written need not save their `links` again."""
        start, state = time.monotonic(), self.chains.state_dict(links=False)
        parts = self.ranks.collected(self.chains.links().cpu()) if links else None
        if self.writer:
            self.writer.save(state, parts)
        self._saved_at, now = self.chains.updates, time.monotonic()
        self._due = now + min(max(_SAVE_EVERY, 10 * (now - start)), 4 * _SAVE_EVERY)

    def _write(self, links: torch.Tensor) -> None:
        for part in self.ranks.collected(links.cpu()):
            if self.writer and len(part := part[: self.samples - self.writer.written]):
                self.writer.append(part)
        self._save(links=False)

    def _run(self, is_done: Callable[[], bool], show: Callable[[], object]) -> None:
        """A signal that any rank gets is delivered to all, once they have saved."""
        while not is_done():
            with held_signals() as signals:
                stride, stops = 1, list[int]()
                while not (is_done() or stops):
                    stride, stops = self._some_updates(stride, is_done, signals)
                    show()
                if self._saved_at < self.chains.updates:
                    self._save(links=True)
                self.ranks.gathered(None)  # a launcher ends all ranks when one has ended
                signals += stops

    def _some_updates(
        self, stride: int, is_done: Callable[[], bool], signals: list[int]
    ) -> tuple[int, list[int]]:
        """After `stride` updates the ranks meet. Returns the next stride, and the signals of them all."""
        start = time.perf_counter()
        for _ in range(stride):
            if not is_done() and (links := self.chains.advance()) is not None:
                self._write(links)
        pause = _MEET_EVERY * (10 if self.ranks.size > 1 else 1)
        fitting = int(stride * pause / (time.perf_counter() - start))
        wishes = self.ranks.gathered((fitting, time.monotonic() > self._due, signals))
        strides, saves, stops = zip(*wishes, strict=True)
        if any(saves):
            self._save(links=True)
        return max(1, min(2 * stride, *strides)), [number for numbers in stops for number in numbers]

    def run(self, label: str, attributes: Mapping[str, Any]) -> None:
        chains, bars = self.chains, partial(progress, disable=not self.ranks.is_first)
        if not chains.is_thermalised:
            with bars(
                f"thermalising {label}", chains.outlook()[1], " updates", initial=chains.updates
            ) as bar:
                self._run(lambda: chains.is_thermalised, partial(self._show_outlook, bar))

        def written() -> int:
            return min(self.samples, chains.draws * chains.count)

        with bars(f"generating {label}", self.samples, " configurations", initial=written()) as bar:
            self._run(lambda: written() == self.samples, lambda: bar.update(written() - bar.n))
        summary = chains.summary()
        if self.writer:
            cost = summary["staples_per_sample"]
            self.writer.finish({**attributes, "monte_carlo": summary, "staples_per_sample": cost})

    def _show_outlook(self, bar: Any) -> None:
        if self.ranks.is_first:
            found, bar.total = self.chains.outlook()
            if found is not None:
                tau = f"tau_int {'=' if found.is_sure else '>='} {found.tau:.3g} updates"
                bar.set_postfix_str(f"{tau}, about {bar.total - self.chains.updates} to go", refresh=False)
            bar.update(self.chains.updates - bar.n)
