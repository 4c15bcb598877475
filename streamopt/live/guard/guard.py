"""The only way by which gains reach a plant."""

import math
from dataclasses import replace
from typing import Any

from streamopt.errors import RefusalError
from streamopt.live.guard import choice
from streamopt.live.guard.bump import bump, largest_kp_step
from streamopt.live.guard.choice import Proposal
from streamopt.live.guard.delivery import Delivery, alike
from streamopt.live.guard.probation import MORE_RINGING, Probation, rings_more
from streamopt.live.guard.telemetry_check import TelemetryCheck
from streamopt.live.intake.types import Command, Sample
from streamopt.live.loopfile import Loop, filtered
from streamopt.live.publisher import Publisher
from streamopt.tuning.controller import Gains
from streamopt.tuning.design import Design

DWELL, PROBATION = 3, 20  # in settling times


class Guard:
    """Weighs each front against the gains in use, releases what its mode allows, and watches the result.

    Set `doubted` while the data contradict the model.
    """

    def __init__(self, loop: Loop, publisher: Publisher, saved: dict[str, Any]) -> None:
        self._loop, self._publisher = loop, publisher
        self.delivery = Delivery(loop, publisher, saved.get("courier", {}))
        self.telemetry = TelemetryCheck(loop.controller, saved.get("health", {}))
        self.held: bool = saved.get("held", False)
        self.doubted: bool = saved.get("doubted", False)
        self.proposal: Proposal | None = None
        self.model_id = 0
        self._probation = Probation()
        self._design: Design | None = None
        self._target: Gains | None = None
        self.settling = math.inf
        self._changed_at: float | None = saved.get("changed_at")
        self._on_probation: bool = saved.get("on_probation", False)
        self._rolling_back: bool = saved.get("rolling_back", False)
        self._closed_model: int | None = saved.get("closed_model")  # on which a person or a rollback had the last word
        self._verdict: list[Any] | None = saved.get("verdict")  # against the gains in use: model id, why, oscillating
        self._trusted = Gains(*saved["trusted"]) if saved.get("trusted") and self.delivery.resumed else loop.gains
        self._left: Gains | None = Gains(*saved["left"]) if saved.get("left") else None  # in use before a fallback
        self._way_back: tuple[object, Gains | None] | None = None
        self._veto: str | None = None
        self._outside: str | None = None
        self._op, self._at_once, self._checked = math.nan, False, True
        self.oscillating = self._despite_hold = self._underway = False

    def save(self) -> dict[str, Any]:
        """The keys are a stored format: "courier" holds the delivery, and "health" the telemetry check."""
        return {
            "courier": self.delivery.save(),
            "health": self.telemetry.save(),
            "held": self.held,
            "doubted": self.doubted,
            "changed_at": self._changed_at,
            "on_probation": self._on_probation,
            "rolling_back": self._rolling_back,
            "closed_model": self._closed_model,
            "verdict": self._verdict,
            "trusted": list(self._trusted),
            "left": self._left and list(self._left),
        }

    def set_target(self, design: Design, model_id: int, target: Gains | None, *, at_once: bool = False) -> None:
        """Take a new model, and its front's recommendation if there is one, which may be needed `at_once`."""
        self.proposal, self._at_once, self._way_back = None, at_once, None
        self._design, self.model_id, self._target = design, model_id, target
        if target:
            self.settling = max(float(design.score(target)["settling_time"][0]), 5 * design.controller.sample_time)
        if pending := self.delivery.pending_gains:
            too_sensitive = design.score(pending)["ms"][0] > design.limits["ms"]
            if too_sensitive or (not self._rolling_back and choice.fault(design, pending)):
                self.delivery.withdraw()
        self._reconsider()

    def set_veto(self, veto: str | None, *, checked: bool) -> None:
        """While there is a reason why new gains would be wrong, none are proposed. A retreat still may be.

        Until the controller has been `checked`, a learnt model strengthens the gains only once without a person.
        """
        if (veto, checked) != (self._veto, self._checked):
            self._veto, self._checked = veto, checked
            if veto and self.delivery.pending and not self._rolling_back:
                self.delivery.withdraw()
            self._reconsider()

    def set_outside(self, why: str | None) -> None:
        """While the loop is where its plant is not known, it runs on gains that a person chose."""
        if bool(why) != bool(self._outside):
            self._outside = why
            if why and self.delivery.pending and not self._rolling_back:
                self.delivery.withdraw()
            self._reconsider()

    def set_held(self, held: bool) -> None:
        """Gains that were on their way before a hold do not follow a person's own after it."""
        resumed, self.held = self.held and not held, held
        if resumed and self.delivery.pending:
            self.delivery.wait_afresh()
            if self.delivery.in_use != self.delivery.previous:
                self.delivery.pending = None
                self._took_effect(None)

    def reopen(self) -> None:
        """Let proposals come again on the present model, since the operator now wants something else."""
        self._closed_model = None

    def observe(self, sample: Sample) -> None:
        sent, self._op = self.delivery.pending_gains, self._op if math.isnan(sample.op) else sample.op
        if self.delivery.observe(sample):
            self._changed_at = sample.t
            if not self.delivery.pending:
                self._took_effect(sent)
        self.telemetry.add(sample, self.delivery.in_use.kp)
        self._probation.add(sample, self.telemetry.count or 0.0, self.settling)
        if self._probation.oscillating != self.oscillating:
            self.oscillating = not self.oscillating
            self._reconsider()
        if self._on_probation and not self.telemetry.trouble:
            self._judge(sample.t)
        obstacle = self.telemetry.trouble if self._despite_hold else self._obstacle(rollback=self._rolling_back)
        if self.delivery.pending and not obstacle:
            self.delivery.resend_if_due()

    def _took_effect(self, sent: Gains | None) -> None:
        """The device runs other gains: those `sent`, its own version of them, or a person's."""
        self._on_probation = sent is not None and not self._rolling_back
        if sent is None:
            self._trusted, self._left = self.delivery.in_use, None
        if sent and self._rolling_back:
            self.delivery.previous = None  # a second rollback must not bring back what the first one removed
        if sent and not alike(sent, self.delivery.in_use):
            self._closed_model = self.model_id
        self._verdict = self.proposal = None
        self._probation.retuned()
        self._reconsider()

    def take_command(self, command: Command) -> None:
        """Carry out approve, apply or rollback. Raises `RefusalError` with the reason not to."""
        if self._loop.mode == "advise":
            raise RefusalError('the loop only advises; set mode = "approve" in its loop file')
        if self._design is None:
            raise RefusalError("there is no model to check gains on")
        proposal = self._undo(self._design) if command.action == "rollback" else self._named(self._design, command)
        obstacle = self.telemetry.trouble if command.action == "rollback" else self._obstacle(self._retreats(proposal))
        if obstacle:
            raise RefusalError(obstacle)
        if command.action == "apply":
            self._closed_model, self._trusted = self.model_id, proposal.gains
        self._send(proposal)
        self._despite_hold = self.held

    def state(self) -> tuple[str, str] | None:
        """The state and reason for `status`, unless the guard has nothing to say."""
        if self.held or (self.telemetry.trouble and self._loop.mode != "advise" and self._design):
            return "holding", f"No gains will be sent: {self._obstacle(rollback=True)}."
        if pending := self.delivery.pending_gains:
            fields = "" if self._loop.signals else f" as {'parallel ' * self._converts}kp, ki and kd"
            return "confirming", f"Waiting for the telemetry to echo {self._publisher.words(pending)}{fields}."
        if self.proposal and not self._obstacle(self._retreats(self.proposal)):
            return "proposing", f"{self._next_step(self.proposal)}: {self.proposal.reason}."
        if self._outside and not self._veto:
            return (
                "learning",
                f"No better gains are sought, since {self._outside}. Small set-point steps here would show it.",
            )
        if self._on_probation and not self.doubted:
            return "watching", f"Watching how {self._publisher.words(self.delivery.in_use)} do, ready to roll back."
        return None

    @property
    def _converts(self) -> bool:
        """Whether the numbers that a person reads differ from those in messages."""
        return self._loop.convention.name != "parallel" or self._loop.convention.cooling

    @property
    def way_back(self) -> Gains | None:
        """What a rollback would send. It is scored once for each design and pair of gains."""
        design, gains = self._design, (self.delivery.in_use, self.delivery.previous)
        if design is None or self._loop.mode == "advise":
            return None
        if self._way_back is None or self._way_back[0] != gains:
            try:
                self._way_back = gains, self._undo(design).gains
            except RefusalError:
                self._way_back = gains, None
        return self._way_back[1]

    def _next_step(self, proposal: Proposal) -> str:
        gains = self._publisher.words(proposal.gains)
        if self._loop.mode == "advise":
            return f"Advising {gains}"
        if self._loop.mode == "auto" and not proposal.needs_person:
            if size := self._excess_bump(proposal):
                return f"{gains} would bump op by {size:.0%} of its range, so they wait for a calmer moment or approval"
            return f"{gains} will be sent after the dwell time"
        return f"{gains} await approval" + (f", since {proposal.needs_person}" if self._loop.mode == "auto" else "")

    def _excess_bump(self, proposal: Proposal) -> float:
        """The bump to the nearest 10 %, if it is over the limit. An urgent change is worth any."""
        size = bump(self._loop, self.delivery.in_use, proposal.gains, self._op)
        return 0.0 if proposal.urgent or size <= self._loop.guard.max_bump else max(round(size, 1), 0.1)

    def _retreats(self, proposal: Proposal) -> bool:
        """Whether it goes back, or to gentler gains on the way to another region. Neither waits for a doubt to end."""
        new, old = proposal.gains, self.delivery.in_use
        return proposal.rollback or (self._at_once and abs(new.kp) <= abs(old.kp) and abs(new.ki) <= abs(old.ki))

    def _obstacle(self, rollback: bool) -> str | None:
        if self.held:
            return "an operator holds the loop; send resume to release it"
        return self.telemetry.trouble or ("the data contradict the model" if self.doubted and not rollback else None)

    def _reconsider(self) -> None:
        design, present, previous = self._design, self.delivery.in_use, self.delivery.previous
        if design and previous and self._verdict and self._verdict[0] == self.model_id:
            _, why, swings = self._verdict
            self._propose(choice.retreat(design, self._loop, present, previous, why, oscillating=swings))
        elif design and self._outside:
            ours = not (self._left or alike(present, self._trusted) or (self.delivery.pending and self._rolling_back))
            self._propose(choice.fall_back(design, self._loop, present, self._trusted, self._outside) if ours else None)
        elif (
            design
            and self._target
            and self._closed_model != self.model_id
            and not (self.delivery.pending or self._veto)
        ):
            how: dict[str, Any] = {
                "oscillating": self.oscillating,
                "underway": self._underway,
                "at_once": self._at_once,
            }
            how |= {"anchor": self._left, "kp_step": largest_kp_step(self._loop, self._op)}
            better = choice.improve(design, self._loop, present, self._target, **how)
            unchecked = not self._checked and design.variants and abs(present.kp) > 1.5 * abs(self._trusted.kp)
            if better and unchecked and abs(better.gains.kp) > 1.2 * abs(present.kp):
                better = replace(better, needs_person="the telemetry has not yet shown that the PID acts as declared")
            self._propose(better)
        else:
            self.proposal = None

    def _propose(self, proposal: Proposal | None) -> None:
        is_new, self.proposal = proposal != self.proposal, proposal
        if proposal and is_new and (self._loop.mode != "auto" or proposal.needs_person):
            text = f"Proposed {self._publisher.words(proposal.gains)}: {proposal.reason}."
            self._publisher.event("gains_proposed", text, model=self.model_id, gains=proposal.gains)

    def release(self) -> None:
        """Send the proposal if the mode, the telemetry and the dwell time allow."""
        proposal, rules, t = self.proposal, self._loop.guard, self._publisher.t
        if self._loop.mode != "auto" or not proposal or proposal.needs_person:
            return
        if self._obstacle(self._retreats(proposal)) or self._excess_bump(proposal):
            return
        dwell = DWELL * self.settling if rules.dwell is None else rules.dwell
        if proposal.urgent or self._changed_at is None or (t is not None and t - self._changed_at >= dwell):
            self._send(proposal)

    def _send(self, proposal: Proposal) -> None:
        # All state is set first: whoever stores the message stores a snapshot with it.
        self.proposal, self._on_probation, self._rolling_back = None, False, proposal.rollback
        self._changed_at, self._verdict, self._despite_hold = self._publisher.t, None, False
        self._underway, self._at_once = proposal.is_partial, False
        self._left = self.delivery.in_use if proposal.is_fallback else None
        if proposal.rollback and not proposal.is_fallback:
            self._closed_model = self.model_id
        self.delivery.send(proposal.gains, proposal.reason, "rollback" if proposal.rollback else "gains_sent")

    def _judge(self, t: float) -> None:
        """End the probation of new gains, by a retreat if they do worse than the old."""
        design, present, previous = self._design, self.delivery.in_use, self.delivery.previous
        if design is None or previous is None or self._changed_at is None:
            return
        swings, why = self._probation.began_to_oscillate, None
        if swings:
            why = "the loop oscillates with the new gains"
        elif self._rings(design, present):
            swings, why = True, "the loop rings with the new gains, which the model did not predict"
        elif self._probation.seen_enough:
            new, old = design.score([present, previous])["iae"].tolist()
            why = "set-point moves go worse with the new gains" if self._probation.slower(new / old) else None
        elif t - self._changed_at < PROBATION * self.settling:
            return
        self._on_probation = False
        if why:
            self._verdict = [self.model_id, why, swings]
            self._reconsider()

    def _rings(self, design: Design, gains: Gains) -> bool:
        measured = self._probation.ringing
        return measured > MORE_RINGING and rings_more(measured, design.response(gains).pv, design.goal.step or 1.0)

    def _undo(self, design: Design) -> Proposal:
        present, previous = self.delivery.in_use, self.delivery.previous
        if previous is None:
            raise RefusalError("there are no earlier gains to go back to")
        if retreat := choice.retreat(
            design, self._loop, present, previous, "an operator asked for it", oscillating=False
        ):
            return retreat
        raise RefusalError("the previous gains are unsafe on the present model, and so are gentler ones")

    def _named(self, design: Design, command: Command) -> Proposal:
        if command.kp is None or command.model is None:
            raise RefusalError('it must name its gains and their model, as in "kp": 1.6, "ki": 0.07, "model": 3')
        if command.model != self.model_id:
            raise RefusalError(f"it is for model {command.model}, and the present model is {self.model_id}")
        gains = filtered(self._loop.controller, command.kp, command.ki, command.kd)
        hint = " (a command's kp, ki and kd are parallel gains)" * self._converts
        if command.action == "approve":
            if self.proposal and alike(gains, self.proposal.gains, 0.006):  # as they are spelt, to three digits
                return self.proposal
            raise RefusalError(f"{self._publisher.words(gains)} are not the proposed gains; use apply for others{hint}")
        gains = self._loop.rounded(gains)
        if fault := choice.fault(design, gains):
            raise RefusalError(f"{self._publisher.words(gains)} are {fault}")
        return Proposal(gains, "chosen by an operator")
