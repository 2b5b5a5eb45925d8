"""Drives the dashboard in Chromium, as a person would use it."""

import json
import re

from playwright.sync_api import expect

from kubeloop.ui.runs import schedule_summary_of
from tests.ui.dashboard import until

# JavaScript that tests whether the cell of item 0 has the theme's colour for a phase.
FIRST_CELL_IS = """phase => {
  const pixel = document.querySelector(".grid canvas").getContext("2d").getImageData(79, 9, 1, 1).data.slice(0, 3);
  const hex = [...pixel].map((part) => part.toString(16).padStart(2, "0")).join("");
  return getComputedStyle(document.documentElement).getPropertyValue(`--${phase}`) === `#${hex}`;
}"""


def visit(page, address):
    page.goto(f"{page.url.partition('#')[0]}#/{address}")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def expect_phase(page, phase):
    expect(page.locator(".heading .badge")).to_have_text(phase)


def expect_chosen(page, path):
    expect(page.get_by_label("Details").locator("h2")).to_have_text(path)


def await_first_cell(page, phase):
    page.wait_for_selector(".grid canvas")
    until(lambda: page.evaluate(FIRST_CELL_IS, phase))


def test_from_the_list_to_a_failed_items_logs_by_keyboard(finished_runs, page):
    expect(page.get_by_role("row", name="mixed")).to_contain_text("Failed")
    page.keyboard.type("/mixed")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(button(page, "1 failed")).to_be_visible()

    page.keyboard.press("f")
    expect_chosen(page, "tasks[1]")
    markup = "<img src=x onerror=alert(1)>"
    expect(page.get_by_label("Details").locator("dl")).to_contain_text("Attempts2")
    expect(page.get_by_label("Input")).to_contain_text(markup)
    expect(page.get_by_label("Logs").locator("pre")).to_have_text([f"{markup}, try 1", f"{markup}, try 2"])
    assert page.locator("main img").count() == 0

    for key, index in (("ArrowDown", 2), ("ArrowRight", 3), ("Home", 0)):
        page.get_by_label("Grid of items").press(key)
        expect_chosen(page, f"tasks[{index}]")
    expect(page.get_by_label("Output")).to_contain_text("did a")

    button(page, "Timeline").press("Enter")
    page.locator("a.lane", has_text="report").press("Enter")
    expect(page.get_by_label("Details")).to_contain_text("UpstreamFailed")


def test_a_large_loop_in_both_themes(finished_runs, page):
    visit(page, "large/rows[19999]")
    await_first_cell(page, "Succeeded")
    button(page, "Dark theme").click()
    await_first_cell(page, "Succeeded")

    until(lambda: page.keyboard.press("f") or page.wait_for_timeout(100) or page.url.endswith("rows[17000]"))
    expect(page.get_by_label("Error")).to_contain_text("divide by zero")
    page.locator(".grid canvas").click(position={"x": 77, "y": 7})
    expect_chosen(page, "rows[0]")
    page.get_by_label("Go to index").fill("12345")
    page.keyboard.press("Enter")
    expect(page.get_by_label("Input")).to_contain_text("12345")
    page.reload()
    expect_chosen(page, "rows[12345]")
    button(page, "Light theme").click()


def test_forms_are_made_from_a_schema_and_from_what_is_editable(ui, start, page):
    properties = {
        "version": {"type": "string", "pattern": "^v"},
        "id": {"type": "integer", "default": 2**60 + 1},
        "way": {"enum": ["canary", "all"]},
        "notify": {"type": "boolean"},
        "owner": {"type": "object", "properties": {"team": {"type": "string"}}},
        "tags": {"type": "array"},
    }
    schema = {"type": "object", "required": ["version"], "properties": properties}
    review = {"env": [{"name": "SUBJECT", "value": "old"}], "script": "echo $SUBJECT", "output": "text"}
    start(
        "asks",
        {"name": "plan", "wait": {"for": "tool-input", "prompt": "<b>Which?</b>", "schema": schema}},
        {"name": "mail", "wait": {"for": "input-review"}, "run": review},
        outputs={"plan": "<% steps.plan.output %>", "mail": "<% steps.mail.output %>"},
    )
    ui.await_phase("asks", "Waiting")
    visit(page, "asks")
    expect(page.locator(".prompt")).to_have_text("<b>Which?</b>")
    page.get_by_label("way").select_option("canary")
    page.get_by_label("notify").select_option("false")
    page.get_by_label("team").fill("web")
    page.get_by_label("tags").fill('["a"]')
    page.get_by_label("version").fill("2")
    page.keyboard.press("Enter")
    expect(page.locator(".verdict")).to_contain_text("does not fit the schema")
    page.get_by_label("version").fill("v2")
    page.keyboard.press("Enter")

    expect(page.get_by_label("SUBJECT")).to_have_value("old")
    page.get_by_label("SUBJECT").fill("new")
    button(page, "Send").click()
    expect_phase(page, "Succeeded")
    plan = {"version": "v2", "id": 2**60 + 1, "way": "canary", "notify": False, "owner": {"team": "web"}, "tags": ["a"]}
    assert json.loads(page.get_by_label("Outputs").locator("pre").inner_text()) == {"plan": plan, "mail": "new"}


def test_a_live_run_is_answered_suspended_cancelled_and_retried(ui, start, page):
    step = {"name": "ship", "forEach": {"range": {"stop": 8}}, "parallel": True, "tolerate": 1}
    step["wait"] = {"for": "approval"}
    process = start("live", step)
    ui.await_phase("live", "Waiting")
    visit(page, "live/ship[7]")
    await_first_cell(page, "Waiting")
    first, last = (page.get_by_role("form", name=f"ship[{index}]") for index in (0, 7))
    last.get_by_label("Comment").fill("not today")
    first.get_by_role("button", name="Approve").click()
    await_first_cell(page, "Succeeded")
    last.get_by_role("button", name="Reject").click()
    expect(page.get_by_label("Error")).to_contain_text("not today")

    button(page, "Suspend").click()
    expect_phase(page, "Suspended")
    button(page, "Resume").click()
    expect_phase(page, "Waiting")
    expect(button(page, "Retry")).to_be_disabled()
    button(page, "Cancel").click()
    button(page, "Cancel the run").click()
    expect_phase(page, "Cancelled")

    process.communicate()
    button(page, "Retry").click()
    expect(page.locator("main")).to_contain_text("No process is running this Workflow")
    start("live", step)
    expect(page.locator(".legend button")).to_have_text(["1 succeeded", "7 waiting"])
    await_first_cell(page, "Succeeded")


def test_a_missing_run_and_an_old_link_say_what_to_do(page):
    visit(page, "absent")
    expect(page.locator("#problem")).to_contain_text("there is no Workflow absent")
    page.wait_for_timeout(1200)  # Wait past the page's one-second redraw, which must not clear the error.
    assert page.locator("#problem").is_visible()
    page.goto(page.url.replace("#/absent", "#token=old"))
    expect(page.locator("#problem")).to_contain_text("Open the link that `kubeloop ui` printed")


def test_schedules_are_listed_with_their_controls(page):
    """`--local` has no CronWorkflows, so the browser is given one. e2e/test_schedules.py calls the real routes."""
    status = {"observedGeneration": 1, "nextScheduleTime": "2099-01-01T00:00:00Z"}
    cron = {"metadata": {"name": "nightly", "generation": 1}, "spec": {"schedule": "@daily"}, "status": status}

    def suspend(route):
        cron["spec"]["suspend"] = True
        route.fulfill(json={"warning": "Flux manages this"})

    expect(page.get_by_role("heading", name="Schedules")).to_have_count(0)
    page.route("**/api/schedules?*", lambda route: route.fulfill(json=[schedule_summary_of(cron)]))
    page.route("**/api/schedules/nightly/suspend", suspend)
    try:
        row = page.get_by_role("row", name="nightly")
        expect(row).to_contain_text(re.compile(r"@daily \(UTC\)in \d+d"))
        row.get_by_role("button", name="Suspend").click()
        expect(row.get_by_role("button", name="Resume")).to_be_visible()
        expect(page.get_by_role("status")).to_have_text("Flux manages this")
    finally:
        page.unroute_all()
