"""Short ways to write steps. Keyword arguments are a step's fields; `while_` and `finally_` lose their underscore."""


def step(name: str, **fields) -> dict:
    return {"name": name} | {field.removesuffix("_"): value for field, value in fields.items()}


def job(name: str, value: str | None = None, **fields) -> dict:
    """A program. Under the driver's `echo`, its output is `value` once rendered, or else its path."""
    env = {} if value is None else {"env": [{"name": "V", "value": value}]}
    return step(name, run={"script": "true", "output": "json"} | env | fields.pop("run", {}), **fields)


def nest(name: str, *steps: dict, **fields) -> dict:
    return step(name, steps=list(steps), **fields)


def call(name: str, template: str, params: dict | None = None, **fields) -> dict:
    return step(name, call={"template": template, "params": params}, **fields)


def each(items: int | list | str) -> dict:
    """The field that loops over these items, or over this many integers."""
    return {"forEach": {"range": {"stop": items}} if isinstance(items, int) else {"items": items}}


def parallel_items(flags: str) -> dict:
    """The fields of a loop over items that are parallel (P) or not (S)."""
    return each([{"parallel": flag == "P"} for flag in flags]) | {"parallelItems": True}


def ask(kind: str = "approval", **fields) -> dict:
    return {"wait": {"for": kind, **fields}}
