"""Orders a kernel's code so that running the earliest lanes first reconverges a warp.

Blocks are sorted topologically with each loop in one piece, and every way back to a loop's head
goes through one jump at its end, where the lanes of an iteration wait for each other.
"""

import enum
import math
from collections import defaultdict
from dataclasses import dataclass, replace

Kind = enum.IntEnum("Kind", "PLAIN ROUNDED JUMP BRANCH EXIT BARRIER COLLECTIVE TRAP LABEL", start=0)


@dataclass(slots=True)
class Op:
    """One instruction of the interpreter, or a label."""

    kind: Kind
    handler: int = 0
    registers: tuple = ()
    target: object = None
    mode: int = 0
    count: int = 1
    offset: int = 0
    text: str = ""
    counted: bool = False  # true for one Op of each PTX instruction


def _split(ops):
    """Basic blocks by label, each ending in a jump, an exit or a trap."""
    current = []
    blocks = {"entry": current}
    for number, op in enumerate([*ops, Op(Kind.EXIT)]):
        if op.kind != Kind.LABEL:
            current.append(op)
        if op.kind in (Kind.LABEL, Kind.BRANCH, Kind.JUMP, Kind.EXIT, Kind.TRAP):
            label = op.target if op.kind == Kind.LABEL else number
            if op.kind in (Kind.LABEL, Kind.BRANCH):
                current.append(Op(Kind.JUMP, target=label))
            current = blocks[label] = []
    return blocks


def _ranks(successors):
    """Reverse postorder of the reachable blocks."""
    order, seen, stack = [], {"entry"}, [("entry", iter(successors["entry"]))]
    while stack:
        following = next((label for label in stack[-1][1] if label not in seen), None)
        if following is None:
            order.append(stack.pop()[0])
        else:
            seen.add(following)
            stack.append((following, iter(successors[following])))
    return {label: rank for rank, label in enumerate(reversed(order))}


def _enclosing_loops(successors, rank):
    """For each block the ranks of its loops' heads, outermost first; and the heads."""
    predecessors = defaultdict(list)
    for label in rank:
        for following in successors[label]:
            predecessors[following].append(label)
    loops, heads = defaultdict(list), []
    for head in rank:
        pending = [label for label in predecessors[head] if rank[label] >= rank[head]]
        if not pending:
            continue
        body = {head}
        while pending:
            label = pending.pop()
            if label not in body and rank[label] > rank[head]:
                body.add(label)
                pending += predecessors[label]
        heads.append(head)
        for label in body:
            loops[label].append(rank[head])
    return loops, heads


def lay_out(ops):
    """The reachable code without labels; targets become positions in it."""
    blocks = _split(ops)
    successors = {
        label: [op.target for op in block[-2:] if op.target is not None]
        for label, block in blocks.items()
    }
    rank = _ranks(successors)
    loops, heads = _enclosing_loops(successors, rank)
    place = {label: (*loops[label], rank[label]) for label in rank}
    for label in rank:
        for op in blocks[label][-2:]:
            if op.target is not None and rank[op.target] <= rank[label]:
                op.target = ("repeat", op.target)
    for head in heads:
        blocks["repeat", head] = [Op(Kind.JUMP, target=head)]
        place["repeat", head] = (*loops[head], math.inf)

    code, start = [], {}
    for label in sorted(place, key=place.get):
        if code and code[-1].kind == Kind.JUMP and code[-1].target == label:
            code.pop()
        start[label] = len(code)
        code += blocks[label]
    return [op if op.target is None else replace(op, target=start[op.target]) for op in code]
