"""A `Message` is plain text for the library, and the command can spell it with its flags."""

import ast
import copy
import pickle
import warnings
from string import Formatter

import pytest
from support.locations import ROOT

from gpuci.cli.console import as_option, in_options
from gpuci.cli.parser import make_parser
from gpuci.errors import Argument, InputError, Message, Remedy, TooLargeError, spelled, text_of


@pytest.mark.parametrize(
    ("message", "library", "command"),
    [
        (Message("raise {max_iterations}"), "raise max_iterations", "raise --max-iterations"),
        (Message("pass {norb:=}"), "pass norb=", "pass --norb"),
        (
            Message("{nroots} > {:,}", 1000, nroots=2000),
            "nroots=2000 > 1,000",
            "--roots 2000 > 1,000",
        ),
        (Message("{tol:.0e}", tol=1.2e-7), "tol=1e-07", "--tol 1e-07"),
        (Message("{irrep}", irrep=0), "irrep=0", "--irrep 0"),
        (Message("{nelec}", nelec=(2, 1)), "nelec=(2, 1)", "--nelec 2,1"),
        (Message("{format}", format="sbd"), "format='sbd'", "--dets-format sbd"),
        (Message("{spinors}", spinors=True), "spinors=True", "--spinors"),
        (Message("{spinors}", spinors=False), "spinors=False", "--no-spinors"),
        (
            Message("use {}", Remedy.SPIN_COMPLETE),
            "use dets.spin_complete()",
            "use --spin-complete",
        ),
    ],
    ids=str,
)
def test_each_front_end_has_its_wording(message, library, command):
    assert (message, in_options(message)) == (library, command)


@pytest.mark.parametrize("name", ["{nelec}", "{}", "{0.__class__}", "a{", "}{{b}}", "norb=3"])
def test_a_users_text_is_never_a_template(name):
    message = Message("{}: {}", name, InputError(Message("line ({}): pass {norb:=}", name)))
    assert message == f"{name}: line ({name}): pass norb="
    assert in_options(message) == f"{name}: line ({name}): pass --norb"


def test_errors_and_warnings_keep_their_message():
    message = Message("pass {norb:=}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.warn(message, stacklevel=1)
    for carrier in (InputError(message), TooLargeError(message), caught[0].message):
        assert (str(carrier), in_options(carrier)) == ("pass norb=", "pass --norb")
    assert text_of(OSError(2, "missing")) == "[Errno 2] missing"


def test_a_wrapped_error_is_not_kept_alive():
    _, values, _ = Message("file: {}", ValueError("bad")).parts
    assert values == ("bad",)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_message_survives_pickling(duplicate):
    inner = Message("{nelec}, or {}", Remedy.READ_LIST, nelec=(2, 1))
    error = InputError(Message("{}: {}", "{name}", inner))
    assert str(duplicate(error)) == "{name}: nelec=(2, 1), or use read_determinants"
    assert in_options(duplicate(error)) == in_options(error)
    assert in_options(error).startswith("{name}: --nelec 2,1, or use a result")


@pytest.fixture(scope="module")
def flags():
    (commands,) = make_parser()._subparsers._group_actions
    return {flag for each in commands.choices.values() for flag in each._option_string_actions}


@pytest.mark.parametrize("remedy", Remedy)
def test_every_remedy_has_a_wording_in_the_command(remedy, flags):
    named = {word.rstrip(",;") for word in as_option(remedy).split() if word.startswith("-")}
    assert named and named <= flags
    assert "--" not in remedy.value
    assert spelled(Message("{}", remedy), as_option) == as_option(remedy)


def constants(node, tree, line):
    """The strings that an expression may be. A variable stands for its latest assignment."""
    if isinstance(node, ast.Constant):
        return [node.value]
    if isinstance(node, ast.IfExp):
        return [x for side in (node.body, node.orelse) for x in constants(side, tree, line)]
    if isinstance(node, ast.Name):
        earlier = [
            statement
            for statement in ast.walk(tree)
            if isinstance(statement, ast.Assign)
            and statement.end_lineno < line
            and ast.unparse(statement.targets[0]) == node.id
        ]
        if earlier:
            latest = max(earlier, key=lambda statement: statement.lineno)
            return constants(latest.value, tree, latest.lineno)
    return []


@pytest.fixture(scope="module")
def templates():
    """(place, template, call) for each use of `Message` in the package."""
    found = []
    for path in (ROOT / "gpuci").rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        for call in ast.walk(tree):
            if isinstance(call, ast.Call) and ast.unparse(call.func) == "Message":
                place = f"{path.relative_to(ROOT)}:{call.lineno}"
                found += [(place, x, call) for x in constants(call.args[0], tree, call.lineno)]
    assert len(found) > 30
    return found


def test_every_argument_that_a_message_names_has_a_flag(templates, flags):
    unknown = [
        f"{place} names {name}"
        for place, template, _ in templates
        for _, name, _, _ in Formatter().parse(template)
        if name and as_option(Argument(name, None, "")) not in flags
    ]
    assert not unknown


def test_every_template_fits_its_values(templates):
    """Most messages are rare, so a slip would otherwise show only when a user meets one."""
    for place, template, call in templates:
        fields = [field for field in Formatter().parse(template) if field[1] is not None]
        names = [name for _, name, _, _ in fields]
        assert not any(conversion for *_, conversion in fields), f"{place}: !r is ignored"
        assert {keyword.arg for keyword in call.keywords} <= {None, *names}, place
        if not any(isinstance(value, ast.Starred) for value in call.args):
            assert names.count("") == len(call.args) - 1, place
