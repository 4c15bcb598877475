"""One loop's way from inputs to models, fronts and gains.

It does no I/O and reads no clock, so the same loop file, state and inputs always give the same decisions.
"""

import math
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from pydantic_core import to_jsonable_python as plain  # like `asdict`, which is too slow for a fleet

from streamopt.errors import InputError, RefusalError
from streamopt.live.guard.choice import appraise, fault
from streamopt.live.guard.delivery import alike
from streamopt.live.guard.guard import Guard
from streamopt.live.guard.telemetry_check import STALE, plain_trouble
from streamopt.live.intake.types import Command, Input, Interruption, Rejected, Sample, Silence
from streamopt.live.loopfile import Loop
from streamopt.live.publisher import Publish, Publisher
from streamopt.live.retuner import wording
from streamopt.live.retuner.front_search import FrontSearch
from streamopt.live.retuner.jobs import Jobs
from streamopt.live.retuner.learner import Learner, Lesson
from streamopt.live.retuner.monitor import JITTER, Monitor
from streamopt.live.retuner.probe import Probe
from streamopt.live.retuner.regions import Regions
from streamopt.live.retuner.scoring_basis import design_for, recommended
from streamopt.search.algorithms import DEFAULT
from streamopt.tuning.controller import Gains
from streamopt.tuning.design import Design
from streamopt.tuning.identify.uncertainty import Estimate
from streamopt.tuning.model import Model
from streamopt.tuning.preference import Preference
from streamopt.tuning.reduction import reduce

COSTLY = 1.3  # times a region's own error, from which on a schedule is worth a word


class Supervisor:
    """Handles a loop's inputs one at a time, and calls `publish(leaf, payload)` with what comes of them.

    `state` is an earlier supervisor's `snapshot()`. Fits and searches are run by `jobs`, or else at once.
    """

    def __init__(
        self, loop: Loop, publish: Publish, state: dict[str, Any] | None = None, *, jobs: Jobs | None = None
    ) -> None:
        state = state or {"v": 1}
        if state.get("v") != 1:
            raise InputError(f"The saved state has version {state.get('v')!r}, not 1. Upgrade streamopt.")
        self.loop = loop
        self._publisher = Publisher(publish, state.get("t"), loop.convention)
        self._estimate = Estimate.restored(state["estimate"]) if state.get("estimate") else None
        self._announced = Model(**state["announced"]) if state.get("announced") else None
        self._model_id: int = state.get("model_id", 0)
        self._requested_preference = Preference(**state.get("preference", {}))  # it overrides the loop file's
        self._learner = Learner(loop.controller, self._estimate)
        self._jobs = jobs or Jobs()
        self._fronts = FrontSearch(loop, self._publisher, state.get("search", {}), self._jobs)
        self._guard = Guard(loop, self._publisher, state.get("guard", {}))
        self._probe = Probe(loop.probe, self._publisher, state.get("probes", 0))
        self._monitor = Monitor(loop.controller, self._publisher, state.get("findings", []))
        self._guard.set_veto(self._monitor.veto, checked=self._monitor.has_measured)
        self._regions = Regions(state.get("regions", []), schedule=loop.guard.schedule)
        self._searched_for: tuple[float | None, object] = None, None  # the limit on noise, and the measured controller
        self._objection: str | None = None
        self._searching = False
        self._lacks: str | None = None  # the reading that the last sample was without
        self._last_status: object = None
        self._target: tuple[Design, Gains | None] | None = None
        self._appraised: tuple[Gains, dict[str, Any]] | None = None

    def snapshot(self) -> dict[str, Any]:
        return {
            "v": 1,
            "t": self._publisher.t,
            "mode": self.loop.mode,
            "estimate": plain(self._estimate),
            "announced": plain(self._announced),
            "model_id": self._model_id,
            "preference": self._requested_preference.as_message(),
            "search": self._fronts.save(),
            "guard": self._guard.save(),
            "probes": self._probe.sent,
            "regions": self._regions.save(),
            "findings": list(self._monitor.findings.values()),
        }

    async def start(self, waiting: Iterable[Input] = ()) -> None:
        """Publish the first status, after a front for the restored model under the loop file as it is now."""
        if self._estimate:
            self._jobs.defer()
            for item in waiting:
                self.expect(item)
            await self._search(self._estimate)
            self._jobs.hurry()
        self._publish_status()

    def expect(self, item: Input) -> None:
        """Hear that `item` waits to be handled. If it is news, a start that is under way stops giving way to others."""
        if isinstance(item, Command | Model | Preference) and item not in (self._announced, self._requested_preference):
            self._jobs.hurry()

    async def handle(self, item: Input) -> None:
        match item:
            case Sample():
                await self._observe(item)
            case Model():
                await self._take_model(item)
            case Preference():
                await self._take_preference(item)
            case Command():
                self._take_command(item)
            case Silence():
                self._guard.telemetry.fail(STALE)
            case Rejected():
                answer: dict[str, Any] = {} if item.id is None else {"command": item.id}
                self._publisher.event("message_rejected", item.reason, **answer)
        self._guard.release()
        self._probe.tick(self._probe_obstacle)
        self._publish_status()

    def interrupt(self, interruption: Interruption) -> None:
        """Handle a hold, a rollback, or a command that came before one, while `handle` or `start` waits for a job."""
        _, command, passed = interruption
        if command.action == "rollback":
            self._take_command(command, self._prepare_rollback(passed))
        elif command.action in ("hold", "resume"):
            self._take_command(command)
        else:
            self._take_command(command, "a hold or a rollback came before it could be handled")
        if self._guard.held:
            self._probe.tick(self._probe_obstacle)
        self._publish_status(self._searching_state if self._searching and not self._guard.held else None)

    def _prepare_rollback(self, passed: tuple[Input, ...]) -> str | None:
        """Have it checked on the newest model, though that has no front yet. Returns what `passed` has against it."""
        guard, objection = self._guard, None
        estimates = self._estimates(self._estimate) if self._searching and self._estimate else []
        for item in passed:
            if isinstance(item, Model) and item != self._announced:
                estimates = [Estimate(item)]
            elif isinstance(item, Silence):
                objection = STALE
            elif isinstance(item, Sample):
                known = guard.delivery.in_use, guard.delivery.pending_gains
                if item.gains and not any(gains and alike(item.gains, gains) for gains in known):
                    objection = "the device has just reported other gains"
                objection = plain_trouble(item) or objection
        if estimates:  # a design of its own, since a thread may be using that of the search
            guard.set_target(self._design_for(estimates), self._model_id, None)
        return objection

    async def _observe(self, sample: Sample) -> None:
        guard, regions, self._publisher.t = self._guard, self._regions, sample.t
        gains, swung, held = guard.delivery.in_use, guard.oscillating, regions.held
        guard.observe(sample)
        self._lacks = "pv" if math.isnan(sample.pv) else "op" if math.isnan(sample.op) else None
        if guard.delivery.in_use != gains:
            self._monitor.restart()
        self._monitor.add(sample)
        if regions.observe(sample, guard.telemetry.span, guard.settling if self._estimate else 0.0):
            self._learner.recall(regions.all[0].estimate)
            guard.doubted = False
            await self._adopt(regions.all[0].estimate, "The loop is back where it was learnt.", moved=True)
        elif self._estimate and regions.held != held:
            await self._search(self._estimate, moved=True)
        lesson = await self._jobs.run(study) if (study := self._learner.add(sample)) else None
        was_slow = "rate_limit" in self._monitor.findings
        await self._check_health(early=guard.oscillating != swung or bool(lesson and lesson.estimate))
        found_slow = not was_slow and "rate_limit" in self._monitor.findings
        if found_slow and lesson and lesson.estimate and not lesson.estimate.rate:
            # Behind an actuator at its speed limit, a plant can pass for a much slower and stronger one.
            lesson = Lesson("doubt", "The last model left out the actuator's speed limit, so another step is needed.")
        if lesson and not self._monitor.suspects_valve:  # or the valve would be learnt as the plant
            await self._take_lesson(lesson)
        guard.set_outside(self._unknown)
        limit, (searched_limit, measured) = self._noise_limit(), self._searched_for
        other_sensor = limit and not limit / 2 < (searched_limit or 0.0) < 2 * limit
        if self._estimate and (other_sensor or measured is not self._monitor.measured):
            await self._search(self._estimate)

    async def _check_health(self, *, early: bool) -> None:
        if check := self._monitor.job(self._guard.delivery.in_use, early=early):
            self._monitor.take(await self._jobs.run(check))
            self._guard.set_veto(self._monitor.veto, checked=self._monitor.has_measured)
            if finding := self._monitor.findings.get("rate_limit"):
                self._learner.assume_rate(finding["rate"])
            self._last_status = None

    async def _take_lesson(self, lesson: Lesson) -> None:
        gains, regions = self._guard.delivery.in_use, self._regions
        if lesson.verdict == "doubt" and lesson.extent and regions.is_crossed_by(lesson.extent):
            lesson = Lesson("nothing", "The last move crossed operating regions, so no one model describes it.")
        if lesson.estimate and lesson.estimate.model.direction * (gains.kp or gains.ki) < 0:
            self._objection = (
                "The data show a plant that needs gains of the other sign than those in use, so the model is "
                "refused. Check the sign of the gains in the loop file: op = kp (sp - pv) + ..."
            )
            lesson = Lesson("doubt", self._objection)
        self._learner.take(lesson)
        if lesson.verdict in ("new", "confirmed"):
            self._guard.doubted, self._objection = False, None
            self._probe.informed()
        if estimate := lesson.estimate:
            crossover = 0.8 / reduce(estimate.model, self.loop.controller).delay
            meaning = regions.learn(estimate, lesson.extent, crossover, refines=lesson.refines) if lesson.extent else ""
            await self._adopt(estimate, lesson.text + meaning)
        elif lesson.verdict == "confirmed" and lesson.extent and self._estimate and self._estimate.fit is not None:
            held = regions.held
            regions.confirm(self._estimate, lesson.extent)
            if regions.held != held or self._estimate.rate:  # a slow actuator is scored on the steps that it meets
                await self._search(self._estimate)
        elif lesson.verdict == "doubt" and self._estimate and not self._guard.doubted:
            self._guard.doubted = True
            self._publisher.event("model_doubted", lesson.text)

    async def _take_model(self, model: Model) -> None:
        if model != self._announced:
            self._announced, estimate = model, Estimate(model)
            self._learner = Learner(self.loop.controller, estimate)
            self._regions.forget()
            self._guard.doubted, self._objection = False, None
            await self._adopt(estimate, "It came in a model message.")
        elif self._fronts.latest:  # a retained message comes again at each reconnect, and must not undo learning
            self._publisher.publish("front", self._fronts.latest)

    async def _take_preference(self, preference: Preference) -> None:
        if preference != self._requested_preference:
            self._requested_preference, self._last_status = preference, None
            self._guard.reopen()
            text = f"The preference is now: {self._preference}."
            self._publisher.event("preference_set", text, preference=self._preference.as_message())
            if self._estimate:
                await self._search(self._estimate)

    @property
    def _preference(self) -> Preference:
        return self._requested_preference or self.loop.preference

    async def _adopt(self, estimate: Estimate, text: str, *, moved: bool = False) -> None:
        news = wording.accepted(self.loop, self._model_id + 1, self._estimate, estimate)
        self._estimate, self._model_id = estimate, self._model_id + 1
        self._target = None
        model = {"id": self._model_id, **asdict(estimate.model), "fit": estimate.fit}
        self._publisher.event("model_accepted", f"{news} {text}", model=model)
        self._publish_status(self._searching_state)
        await self._search(estimate, moved=moved)

    @property
    def _searching_state(self) -> tuple[str, str]:
        return "searching", f"Searching for gains for model {self._model_id}."

    def _estimates(self, present: Estimate) -> list[Estimate]:
        return [present, *(region.estimate for region in self._regions.held)]

    async def _search(self, estimate: Estimate, *, moved: bool = False) -> None:
        """If the loop has `moved` among its regions, gains that are unsafe there, or off its schedule, go at once."""
        design = self._design_for(self._estimates(estimate))
        self._searched_for = self._noise_limit(), self._monitor.measured
        self._searching = True
        target = await self._fronts.follow(design, estimate, self._model_id)
        self._searching = False
        self._target, self._appraised, self._last_status = (design, target), None, None
        at_once = moved and bool(self.loop.guard.schedule or fault(design, self._guard.delivery.in_use, in_use=True))
        self._guard.set_outside(self._unknown)
        self._guard.set_target(design, self._model_id, target, at_once=at_once)
        if len(self._regions.all) > 1 and target:
            await self._schedule(target)

    async def _schedule(self, shared: Gains) -> None:
        """Find each region's own gains, and say so if sharing one tuning costs much."""
        costs = []
        for region in (region for region in self._regions.all if region.gains is None):
            design = self._design_for([region.estimate])
            region.gains = await self._jobs.run(partial(recommended, design))
            if region.gains:
                ours, own = design.score([shared, region.gains])["error"].tolist()
                costs.append(ours / own)
        if self._regions.held and not self.loop.guard.schedule and COSTLY < max(costs, default=0.0) < math.inf:
            text = (
                f"One tuning for all {len(self._regions.all)} operating regions has up to {max(costs):.1f} times the "
                "error of each one's own. To follow the schedule, set schedule = true in [guard]."
            )
            self._publisher.event("schedule", text, schedule=[region.as_message() for region in self._regions.all])

    def _design_for(self, estimates: list[Estimate]) -> Design:
        return design_for(
            self.loop,
            estimates,
            self._preference,
            measured=self._monitor.measured,
            noise_limit=self._noise_limit(),
            sp_range=self._regions.all[0].extent.sp_range if self._regions.all else 0.0,
            op_range=self._guard.telemetry.span,
        )

    def _noise_limit(self) -> float | None:
        check = self._guard.telemetry
        return JITTER * check.span / check.count if check.count and "noise_gain" not in self.loop.goal.limits else None

    @property
    def _unknown(self) -> str | None:
        """Why the model may not hold here. Ringing can pass for a sticking valve, and nothing is learnt meanwhile."""
        swings = self._monitor.suspects_valve and "oscillation" in self._monitor.findings
        return self._regions.outside or ("the loop swings, and the gains may share the blame" if swings else None)

    @property
    def _probe_obstacle(self) -> str | None:
        return "an operator holds the loop" if self._guard.held else self._guard.telemetry.trouble

    def _take_command(self, command: Command, objection: str | None = None) -> None:
        self._publisher.answering = command.labels
        try:
            if objection:
                raise RefusalError(objection)
            if command.action in ("hold", "resume"):
                self._guard.set_held(command.action == "hold")
                self._publisher.event(command.action, wording.obeyed(command))
            elif command.action == "probe":
                self._probe.start(self._probe_obstacle)
            else:
                self._guard.take_command(command)
        except RefusalError as refusal:
            self._publisher.event("command_refused", f"Refused {command.action}: {refusal}.", action=command.action)
        finally:
            self._publisher.answering = {}

    def _state(self) -> tuple[str, str]:
        if (why := self._fronts.why_empty) and not self._guard.held:
            return "no_gains", f"The front is empty: {why}."
        state, finding = self._guard.state(), self._monitor.worst
        if state and state[0] != "watching":
            return state
        if self._guard.telemetry.trouble == STALE and self._publisher.t is not None:
            return "unhealthy", "The telemetry is stale, so nothing is known of the loop just now."
        if finding:
            return "unhealthy", finding["text"]
        if state:
            return state
        if self._estimate is None and self._publisher.t is None:
            return "waiting", "Waiting for telemetry or a model. If one is sent, check its topic and access rules."
        if self._estimate is None or self._guard.doubted:
            if self._lacks:
                return "learning", f"Nothing can be learnt while {self._lacks} has no reading."
            return "learning", "Probing the plant." if self._probe.running else self._objection or self._learner.advice
        return "tuned", f"No change of gains is called for. They were checked on model {self._model_id}."

    def _appraisal(self) -> dict[str, Any]:
        """How the gains in use do on the present model. They are scored once for each design."""
        if self._target is None:
            return {"scores": None, "improvement": None, "fault": None, "goal": None, "variants": []}
        (design, target), gains = self._target, self._guard.delivery.in_use
        if self._appraised is None or self._appraised[0] != gains:
            basis = {
                "goal": asdict(replace(design.goal, limits=design.limits)),
                "controller": asdict(design.controller),
                "scale": design.scale,
                "variants": plain(design.variants),
            }
            self._appraised = gains, appraise(design, gains, target) | basis
        return self._appraised[1]

    def _publish_status(self, state: tuple[str, str] | None = None) -> None:
        """Publish the status if it has changed."""
        guard, gains, earlier = self._guard, self._guard.delivery.in_use, self._guard.delivery.previous
        shown = state or self._state(), gains, earlier, guard.proposal, guard.held, guard.telemetry.trouble
        if shown == self._last_status:
            return
        self._last_status, proposal, unmet = shown, guard.proposal, self._fronts.misses_preference
        form, back = self.loop.convention, guard.way_back
        caveat = " No safe gains meet the preference, so the nearest are recommended; relax it." if unmet else ""
        status = {
            "v": 1,
            "state": shown[0][0],
            "reason": shown[0][1] + caveat,
            "mode": self.loop.mode,
            "t": self._publisher.t,
            "held": guard.held,
            "trouble": guard.telemetry.trouble,
            "findings": list(self._monitor.findings.values()),
            "figures": self._monitor.figures,
            "regions": [region.as_message() for region in self._regions.all],
            "model": self._model_id or None,
            "gains": gains._asdict(),
            "in_form": form.written(gains),
            "form": plain(form),
            "proposal": proposal and proposal.as_message(form) | {"model": guard.model_id},
            "rollback": back and back._asdict() | {"in_form": form.written(back)},
            "preference": self._preference.as_message() | {"met": not unmet} if self._preference else None,
            "algorithm": self.loop.algorithm or DEFAULT,
            "shares": self._fronts.shares,
            "changes": self._fronts.changes,
            "controller": plain(self.loop.controller),
            "units": {"pv": self.loop.pv_unit, "op": self.loop.op_unit},
            "may_probe": self.loop.probe is not None,
            **self._appraisal(),
        }
        self._publisher.publish("status", status)
