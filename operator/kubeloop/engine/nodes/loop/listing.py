"""The sources of a forEach that are in object storage. The operator never talks to a store, so Jobs read them.

A Job returns what it has listed as an output file. A listing too long for that takes several Jobs, each of which starts
after the last line of the one before. programs/transfer.sh writes the lines.
"""

import base64
import io
import json
import zlib
from collections.abc import Callable
from dataclasses import replace as replace_dataclass
from functools import lru_cache, partial
from typing import Any

import msgspec
from msgspec.structs import replace

from kubeloop.api.constants import Phase, Reason
from kubeloop.api.lists import FileSource
from kubeloop.api.run import Run
from kubeloop.api.steps import ForEach, Step
from kubeloop.engine.actions import LIST_FILE, Launch, Listing
from kubeloop.engine.errors import StepError
from kubeloop.engine.facts import Observation
from kubeloop.engine.launches import build_listing_launch
from kubeloop.engine.nodes.run import ProgramNode, outcome_of
from kubeloop.engine.scope import Scope
from kubeloop.engine.state.model import ItemList, ListingState, Outcome, ProgramState
from kubeloop.engine.times import read_time, show_time
from kubeloop.engine.transfers import check_reachable, url_from
from kubeloop.engine.variables import variables_in
from kubeloop.errors import InputError
from kubeloop.expressions.cel import Expression, with_item
from kubeloop.expressions.interpolation import split
from kubeloop.formats.lists import Parsed, read_list
from kubeloop.formats.text import decompress
from kubeloop.formats.urls import is_folder, name_of, shown, split_pattern
from kubeloop.limits import MAX_ITEMS, MAX_OUTPUT_BYTES, MIB
from kubeloop.spec.loop_sources import Source, source_from
from kubeloop.spec.validation.storage import reads_item

_NO_PROGRAM = Run.model_validate({})
_LONGEST_TEXT = 512 * MIB


class _Line(msgspec.Struct, rename="pascal"):
    path: str
    size: int
    mod_time: str


_decode_line = msgspec.json.Decoder(_Line).decode


def advance(items: ItemList, step: Step, scope: Scope) -> Outcome | None:
    """Follows the Jobs that read the source. Returns a success once there is no more to read, and None until then."""
    assert step.for_each is not None
    for at, listing in enumerate(_listings(step.for_each, scope)):
        if at == len(items.listings):
            items.listings.append(ListingState())
        state = items.listings[at]
        while not state.is_complete:
            launch = partial(_launch, step.run, replace(listing, after=state.after))
            node = ProgramNode(launch, partial(_on_exit, listing, state), (step.run or _NO_PROGRAM).max_lost_pods)
            result = node.advance(state.program, replace(scope, address=scope.address.listing(at, len(state.pages))))
            if isinstance(result, ProgramState):
                state.program = result
                scope.note(f"reading {shown(listing.url)}{listing.pattern or ''}")
                return None
            assert isinstance(result, Outcome)
            if result.phase is not Phase.SUCCEEDED:
                return scope.previous.carry(result)
            state.program = None
    return Outcome(Phase.SUCCEEDED)


def _listings(for_each: ForEach, scope: Scope) -> list[Listing]:
    if for_each.file is not None:
        check_reachable(url := url_from(for_each.file.url, variables_in(scope)), scope, is_one_read=True)
        if is_folder(url):
            raise InputError(f"{url} is a folder, and `file` names one file: to loop over a folder, use `objects`")
        return [Listing(url)]
    assert for_each.objects is not None
    check_reachable(url := url_from(for_each.objects, variables_in(scope)), scope)
    listings = [Listing(*split_pattern(url))]
    if for_each.skip_up_to_date is not None:
        listings.append(Listing(_results_folder(for_each.skip_up_to_date, scope), "**", may_be_absent=True))
    return listings


def _results_folder(written: str, scope: Scope) -> str:
    """The deepest folder that holds the results of all items, which is the part of the URL that they share."""
    start = ""
    for part in split(written):
        if isinstance(part, Expression) and reads_item(part):
            break
        start += part.text(variables_in(scope)) if isinstance(part, Expression) else part
    folder = start[: start.rfind("/") + 1]
    if not folder or folder.endswith("://"):
        raise InputError("skipUpToDate must start with a folder that is the same for all items, as in s3://BUCKET/")
    check_reachable(folder, scope)
    return folder


def _launch(run: Run | None, listing: Listing, job: str, scope: Scope) -> Launch:
    launch = build_listing_launch(run or _NO_PROGRAM, job, scope)
    assert launch.transfers is not None
    transfers = replace(launch.transfers, listing=listing)
    return replace_dataclass(launch, transfers=transfers, output_paths=(LIST_FILE,))


def _on_exit(listing: Listing, state: ListingState, observation: Observation, job: str, scope: Scope) -> Outcome:
    outcome = outcome_of(_NO_PROGRAM, observation, scope)
    if outcome.phase is not Phase.SUCCEEDED:
        return outcome
    if observation.stdout is None:
        return Outcome(Phase.FAILED, Reason.OUTPUT_LOST)
    heading, _, content = observation.stdout.partition(b"\n")
    if not heading.strip().isdigit():
        limit = f"{MAX_OUTPUT_BYTES // MIB} MiB when gzipped"
        raise StepError(Reason.LIMIT, f"{shown(listing.url)} is over the limit of {limit}: split it, or use `objects`")
    if listing.pattern is None:
        state.pages, state.is_complete = [scope.ctx.store(base64.b64encode(content).decode())], True
    else:
        _add_page(listing, state, content, scope)
    scope.ctx.check_storage_budget()
    return outcome


def _add_page(listing: Listing, state: ListingState, content: bytes, scope: Scope) -> None:
    """Stores the objects as rows of path, size and time."""
    rows, last, state.is_complete = [], b"", True
    try:
        for line in io.BytesIO(zlib.decompressobj(wbits=31).decompress(content, _LONGEST_TEXT)):
            if line == b"more\n":
                state.is_complete = False
            else:
                found, last = _decode_line(line), line
                rows.append((found.path, found.size, read_time(found.mod_time)))
    except (ValueError, zlib.error) as error:
        raise StepError(Reason.INVALID_OUTPUT, f"rclone's listing of {listing.url} cannot be read: {error}") from None
    state.after, state.count = last.decode().rstrip("\n"), state.count + len(rows)
    if state.count > MAX_ITEMS:
        raise StepError(
            Reason.LIMIT, f"{listing.url}{listing.pattern} has more than the limit of {MAX_ITEMS:,} objects: narrow it"
        )
    state.pages.append(scope.ctx.values.put(msgspec.json.encode(rows).decode(), scope.ctx.run.number))


def source_of(items: ItemList, for_each: ForEach, scope: Scope) -> Source:
    """The items that the Jobs have read, before they are filtered."""
    listing, state, values = _listings(for_each, scope)[0], items.listings[0], scope.ctx.values
    if for_each.file is not None:
        reader = _reader(for_each.file.model_dump_json(by_alias=True), name_of(listing.url))
        try:
            parsed = values.parsed(state.pages[0], reader)
        except InputError as error:
            raise InputError(f"{shown(listing.url).removesuffix(name_of(listing.url))}{error}") from None
        for note in parsed.notes:
            scope.ctx.warn(scope.located(note))
        return source_from(parsed.value)
    rows = _rows(state, scope)
    paths = sorted(rows)
    if not paths:
        hint = "" if set("*?[{") & set(listing.pattern or "") else ". To list a folder, end its URL with /"
        scope.warn("the loop is empty,", f"since no object matches {listing.url}{listing.pattern}{hint}")

    def item_at(index: int) -> dict[str, Any]:
        path, size, modified = rows[paths[index]]
        name = path.rpartition("/")[2]
        return {"url": listing.url + path, "path": path, "name": name, "size": size, "modified": show_time(modified)}

    return Source(len(paths), item_at)


def needs_work(items: ItemList, for_each: ForEach, scope: Scope) -> Callable[[Any], bool] | None:
    """For skipUpToDate, a test of whether an item has no result that is newer than it."""
    if (written := for_each.skip_up_to_date) is None:
        return None
    folder, variables = _results_folder(written, scope), variables_in(scope)
    inputs, results = (_rows(state, scope) for state in items.listings)
    folders, input_of = {path.rpartition("/")[0] for path in results}, dict[str, str]()

    def test(item: Any) -> bool:
        if (url := url_from(written, with_item(variables, item))).endswith("/"):
            raise InputError(f"skipUpToDate gives the folder {url}: name one object, such as the last that is uploaded")
        if (result := results.get(url.removeprefix(folder))) is None and url.removeprefix(folder) in folders:
            scope.warn("skipUpToDate names a folder,", f"so nothing is skipped: name one object in {url}/")
        if (other := input_of.setdefault(url, item["path"])) != item["path"]:
            scope.warn("two objects have one result:", f"skipUpToDate gives {url} for {other} and for {item['path']}")
        return result is None or bool(result[2] <= inputs[item["path"]][2])

    return test


def _rows(state: ListingState, scope: Scope) -> dict[str, Any]:
    """By path. An object that changed between two Jobs may be on both of their pages."""
    scope.ctx.values.require(state.pages)
    return {row[0]: row for page in state.pages for row in scope.ctx.values.load(page)}


@lru_cache(maxsize=256)
def _reader(source_text: str, name: str) -> Callable[[str], Parsed]:
    """Returns the same function for the same source, because ValueStore caches a parsed value by its parser."""
    source = FileSource.model_validate(json.loads(source_text))

    def read(text: str) -> Parsed:
        try:
            content = decompress(base64.b64decode(json.loads(text)))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        return read_list(content, name, source)

    return read
