"""Which times of a schedule get a Workflow."""

import json
from dataclasses import replace

import pytest

from kubeloop.api.constants import Phase
from kubeloop.limits import MAX_QUEUED_TIMES
from kubeloop.schedule.children import Trigger
from kubeloop.schedule.state import CronState
from kubeloop.schedule.status import describe_missed
from kubeloop.schedule.successes import all_have_succeeded, has_succeeded
from tests.engine.driver import START
from tests.schedule.driver import HOUR, CronDriver, hour_of


def test_allow_starts_each_time_beside_the_others():
    cron = CronDriver().run_until(3)
    assert (cron.started, cron.missed) == ([1, 2, 3], [])
    assert cron.status["active"] == ["at-1", "at-2", "at-3"]
    assert (cron.status["lastScheduleTime"], cron.status["nextScheduleTime"]) == (
        "2027-01-15T11:00:00Z",
        "2027-01-15T12:00:00Z",
    )


def test_forbid_skips_for_good_and_counts_a_manual_workflow():
    cron = CronDriver(concurrencyPolicy="Forbid").run_until(3.5).end(1).run_until(4).end(4)
    cron.add(0, Trigger.MANUAL).run_until(5)
    assert (cron.started, cron.missed) == ([1, 4], [(2, 3, 2, "StillRunning"), (5, 5, 1, "StillRunning")])


def test_replace_starts_once_the_earlier_one_has_ended():
    cron = CronDriver(concurrencyPolicy="Replace").run_until(2)
    assert (cron.started, cron.cancelled) == ([1], [1])
    assert cron.status["message"] == "2027-01-15T10:00:00Z waits for at-1 to end"
    cron.run_until(3).end(1, Phase.CANCELLED)
    assert (cron.started, cron.cancelled, cron.missed) == ([1, 3], [], [(2, 2, 1, "Superseded")])


@pytest.mark.parametrize("trigger", [Trigger.BACKFILL, Trigger.MANUAL])
def test_replace_waits_for_a_workflow_that_a_person_has_started(trigger):
    cron = CronDriver(concurrencyPolicy="Replace").add(-5, trigger).run_until(1.5)
    assert (cron.started, cron.cancelled) == ([], [])
    assert cron.end(-5).started == [1]


def test_a_backfill_is_the_last_success_only_if_its_time_is_the_latest():
    cron = CronDriver().run_until(2.5).end(1, Phase.FAILED).end(2, Phase.FAILED)
    assert "lastSuccessfulTime" not in cron.add(1, Trigger.BACKFILL).end(1).status
    assert cron.add(2, Trigger.BACKFILL).end(2).status["lastSuccessfulTime"] == "2027-01-15T10:30:00Z"


def test_queue_runs_each_time_in_turn_up_to_a_limit():
    cron = CronDriver(concurrencyPolicy="Queue").run_until(MAX_QUEUED_TIMES + 3).end(1).end(2)
    assert cron.started == [1, 2, 3]
    assert cron.missed == [(MAX_QUEUED_TIMES + 2, MAX_QUEUED_TIMES + 3, 2, "QueueFull")]


def test_a_queued_time_is_given_up_at_its_deadline():
    cron = CronDriver(concurrencyPolicy="Queue", startingDeadline="90m").run_until(3.6)
    assert cron.missed == [(2, 2, 1, "PastDeadline")]
    assert cron.end(1).started == [1, 3]


@pytest.mark.parametrize("policy", ["Allow", "Forbid", "Replace", "Queue"])
@pytest.mark.parametrize(("hours", "count"), [(5, 4), (24 * 365 * 20, None)])
def test_after_an_outage_only_the_latest_time_starts(policy, hours, count):
    cron = CronDriver(concurrencyPolicy=policy).away_until(hours + 0.5)
    assert (cron.started, cron.missed) == ([hours], [(1, hours - 1, count, "Superseded")])
    assert f"missed {count or 'over 1,000'} times, from 2027-01-15T09:00:00Z to" in describe_missed(
        cron.status["missed"][0]
    )


def test_nothing_starts_past_the_deadline():
    cron = CronDriver(startingDeadline="10m").away_until(3.5)
    assert (cron.started, cron.missed) == ([], [(1, 3, 3, "PastDeadline")])
    assert cron.away_until(4.1).started == [4]


def test_a_suspended_schedule_skips_its_times_and_writes_nothing():
    cron = CronDriver().run_until(1.5).edit(suspend=True)
    status = cron.status
    assert (cron.decision.wake_at, "nextScheduleTime" in status) == (None, False)
    assert cron.away_until(3.5).status == status
    cron.edit(suspend=False).run_until(4)
    assert (cron.started, cron.missed) == ([1, 4], [(2, 3, 2, "Suspended")])


def test_a_new_schedule_starts_nothing_for_the_past():
    cron = CronDriver(schedule="0 0 * * *").run_until(5.5).edit(schedule="@hourly").run_until(6)
    assert (cron.started, cron.missed) == ([6], [])
    cron.now += 2.5 * HOUR
    assert (cron.edit(schedule="0 */3 * * *").started, cron.missed) == ([6], [(7, 8, 2, "ScheduleChanged")])


def test_an_edit_before_any_operator_has_seen_it_reports_the_times_since_its_creation():
    cron = CronDriver()
    cron.state, cron.now = CronState(), START + 2.5 * HOUR
    assert (cron.edit(keep={"failed": 1}).started, cron.missed) == ([], [(1, 2, 2, "ScheduleChanged")])


def test_a_restore_starts_nothing_that_the_original_may_have_run():
    cron = CronDriver(concurrencyPolicy="Queue").run_until(2)
    cron.identity, cron.children = replace(cron.identity, uid="new", created_at=START + 4.5 * HOUR), {}
    assert (cron.away_until(4.5).started, cron.missed) == ([1], [(2, 4, 3, "Restored")])


def test_a_workflow_that_a_crashed_operator_created_is_admitted_or_else_deleted():
    assert CronDriver().add(1).away_until(1.5).started == [1]
    late = CronDriver().add(1).away_until(2.5)
    assert (late.started, list(late.children)) == ([2], [2])


def test_a_time_does_not_run_again_after_its_workflow_is_deleted():
    cron = CronDriver().run_until(1.5)
    del cron.children[1]
    assert cron.settle().status["lastResult"]["message"] == "deleted before it ended"
    cron.add(1).settle()  # A former leader's create arrives late.
    assert (cron.started, cron.children) == ([1], {})


def test_keep_goes_by_the_time_of_the_end_and_results_outlive_it():
    cron = CronDriver(keep={"succeeded": 1, "failed": 0}).run_until(4)
    cron.end(2).run_until(4.1).end(1).run_until(4.2).end(3, Phase.FAILED)
    assert list(cron.children) == [1, 4]
    assert (cron.status["lastResult"]["workflow"], cron.status["lastResult"]["phase"]) == ("at-3", "Failed")
    assert cron.status["lastSuccessfulTime"] == "2027-01-15T12:06:00Z"


def test_a_backfill_joins_the_stretches_of_success_and_a_manual_run_is_no_part_of_them():
    cron = CronDriver().run_until(3).end(1).end(3).add(0, Trigger.MANUAL).end(0)
    assert [(hour_of(each.first), hour_of(each.last)) for each in cron.state.succeeded] == [(1, 1), (3, 3)]
    assert [(hour_of(each.first), hour_of(each.last)) for each in cron.end(2).state.succeeded] == [(1, 3)]


def test_a_range_has_succeeded_only_once_its_middle_has():
    cron = CronDriver().run_until(3).end(1).end(3)
    first, last = (stretch.first for stretch in cron.state.succeeded)
    assert not all_have_succeeded(cron.state, first, last)
    assert all_have_succeeded(cron.end(2).state, first, last)


def test_status_and_objects_stay_bounded_however_runs_end():
    cron = CronDriver(concurrencyPolicy="Forbid")
    for hour in range(1, 900, 3):
        cron.run_until(hour + 1.5).end(hour).run_until(hour + 2).end(hour + 2, Phase.FAILED)
    assert len(cron.children) == 6
    assert len(json.dumps(cron.status)) < 10_000
    assert hour_of(cron.state.forgotten_until) == 298


def test_after_an_edit_of_the_schedule_only_the_times_that_ran_count_as_succeeded():
    cron = CronDriver(schedule="0 */2 * * *").run_until(6).end(2).end(4).end(6).edit(schedule="@hourly")
    cron.add(3, Trigger.BACKFILL).end(3).run_until(7).end(7)
    assert [hour for hour in range(9) if has_succeeded(cron.state, int(START + hour * HOUR))] == [2, 3, 4, 6, 7]
