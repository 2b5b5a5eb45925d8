"""How downloads, uploads and artifacts must behave. The rows run as Jobs, in packs and with --local.

`root` is the URL of a bucket or the path of a folder, which at first holds OBJECTS.
"""

from pathlib import Path

# No name has a backslash, which SeaweedFS stores as a slash.
AWKWARD = [
    "a b %20#?.jpg",
    "deep/er/*[x]{y}.jpg",
    'it\'s "$(HOME)" `id`.jpg',
    "x..y/..-r c:d=e.jpg",
    "日本語 é.jpg",
]
OBJECTS = {f"raw/{name}": name for name in AWKWARD} | {"raw/no.png": "", "list.csv": "n,word\n1,one\n2,two\n"}
_ONE = f"raw/{AWKWARD[0]}"


def write_files(folder, contents):
    for name, content in contents.items():
        (path := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)


def files_in(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in Path(folder).rglob("*") if path.is_file()}


def good_steps(root, **packing):
    shrink = {
        "download": {"in/": "<% item.url %>"},
        "env": [{"name": "NAME", "value": "<% item.name %>"}],
        # The first attempt at each item leaves files behind, which neither a later attempt nor a later step may see.
        "script": """
            [ "$(ls -A)" = in ]
            mkdir parts none; cp "in/$NAME" out.jpg; echo "$LOOP_INDEX" >"parts/$KUBELOOP_ATTEMPT"
            [ "$LOOP_INDEX$KUBELOOP_ATTEMPT" != 11 ]
            echo done
        """,
        "upload": {"out.jpg": f"{root}/small/<% item.path %>"},
        "artifacts": ["parts", "none/"],
        "output": "text",
    }
    gather = {
        "download": {"all/": "<% steps.shrink.artifacts %>", "one": "<% steps.shrink.artifacts[2] %>parts/1"},
        "script": "find all one -type f ! -name .keep | sort >found; [ -d all/4/none ]",
        "outputs": {"found": {"path": "found", "format": "lines"}},
    }
    folders = {"download": {"./": f"{root}/raw/deep/"}, "script": "true", "upload": {"er": f"{root}/copy/"}}
    folders["download"]["none/"], folders["script"] = "<% [] %>", "[ -d none ]"
    loop = {"parallel": True, "maxConcurrent": 2, "retry": {"limit": 1, "delay": "10ms"}, **packing}
    rows = {"file": {"url": f"{root}/list.csv"}}
    words = {"script": 'echo "$1"', "args": ["<% item.word %>"], "output": "text"}
    return [
        {"name": "shrink", "forEach": {"objects": f"{root}/raw/**/*.jpg"}, "run": shrink, **loop},
        {"name": "gather", "run": gather},
        {"name": "folders", "needs": [], "run": folders},
        {"name": "rows", "needs": [], "forEach": rows, "run": words, **loop},
    ]


def check_good_steps(root, results, stored):
    """`results(step)` is what `kubeloop results` prints, and `stored` is what the bucket holds afterwards."""
    items = [result["item"] for result in results("shrink")]
    assert [(item["url"], item["path"], item["name"], item["size"]) for item in items] == [
        (f"{root}/raw/{name}", name, name.rpartition("/")[2], len(name.encode())) for name in AWKWARD
    ]
    assert [(result["output"], result["attempts"]) for result in results("shrink")[:2]] == [("done", 1), ("done", 2)]
    parts = ["all/0/parts/1", "all/1/parts/2", "all/2/parts/1", "all/3/parts/1", "all/4/parts/1", "one"]
    assert results("gather")["output"] == {"found": parts}
    assert [result["output"] for result in results("rows")] == ["one", "two"]
    uploads = {f"small/{name}": name for name in AWKWARD} | {"copy/*[x]{y}.jpg": AWKWARD[1]}
    assert {name: content for name, content in stored.items() if not name.startswith("runs/")} == OBJECTS | uploads


def bad_runs(root):
    """By name, a `run` that fails, and the end of its error."""
    return {
        "missing": (
            {"download": {"in": f"{root}/raw/no\\cpe"}, "script": "true"},
            f"cannot download {root}/raw/no\\cpe: there is no such object, or no such bucket. "
            "The URL of a folder ends in /, and * is literal",
        ),
        "unwritten": (
            {"upload": {"out": f"{root}/out"}, "script": "true"},
            f"cannot upload out to {root}/out: the program did not write it in $KUBELOOP_DATA",
        ),
        "fails": (
            {"download": {"in": f"{root}/{_ONE}"}, "upload": {"in": f"{root}/out"}, "script": "exit 3"},
            "exit code 3",
        ),
    }
