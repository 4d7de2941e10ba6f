"""Routes as a tree of their common beginnings, for problems that stand abreast in a vector.

Most routes continue another by a link or two, so P c and Pᵀf take one addition a node of the tree.
Pairs are cut into blocks whose nodes stay in the first-level cache.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .incidence import Incidence, links_of
from .jit import Array, loop
from .simplices import Simplices

_BLOCK_ROUTES = 120


class Stems(NamedTuple):
    """Within a block, node 0 is the empty route, and nodes stand in the order of their depth."""

    first_pair: Array  # (blocks + 1,)
    first_node: Array  # (blocks + 1,)
    first_route: Array  # (pairs + 1,)
    parent: Array  # by node, within its block
    link: Array
    end: Array  # each route's node, within its block
    pair: Array  # by route
    first_bare: Array  # (blocks + 1,)
    bare: Array  # the nodes at which no route ends; at no node do two
    room: int  # the most nodes or routes of a block


@loop
def _grow(
    routes: Incidence, first_route: Array, first_node: Array, nodes: Array, end: Array
) -> None:
    parent, link, depth, child, sibling = nodes[0], nodes[1], nodes[2], nodes[3], nodes[4]
    taken = nodes[5]
    count = 0
    for block in range(len(first_route) - 1):
        root = parent[count] = count
        count += 1
        for route in range(first_route[block], first_route[block + 1]):
            links, at = links_of(routes, route), root
            for j in range(len(links)):
                node = child[at]
                while node and (link[node] != links[j] or (j == len(links) - 1 and taken[node])):
                    node = sibling[node]
                if not node:
                    node, count = count, count + 1
                    parent[node], link[node], depth[node] = at, links[j], j + 1
                    sibling[node], child[at] = child[at], node
                at = node
            end[route], taken[at] = at, 1
        first_node[block + 1] = count


def stems(where: Simplices) -> Stems:
    routes = where.incidence
    cuts = np.searchsorted(routes.pair_start, np.arange(0, where.num_routes, _BLOCK_ROUTES))
    first_pair = np.unique(np.append(cuts, where.num_pairs))
    first_route, first_node = routes.pair_start[first_pair], np.zeros(len(first_pair), np.int64)
    nodes = np.zeros((6, len(routes.links) + len(first_pair)), np.int32)
    end = np.empty(where.num_routes, np.int64)
    _grow(routes, first_route, first_node, nodes, end)
    parent, link, depth = nodes[:3, : first_node[-1]]
    root = np.repeat(first_node[:-1], np.diff(first_node))
    order = np.lexsort((depth, root))
    place = (np.argsort(order) - root).astype(np.uint32)
    room = int(max(np.diff(first_node).max(), np.diff(first_route).max()))
    tree = place[parent[order]], link[order].astype(np.uint32), place[end], where.pair
    bare = np.flatnonzero(nodes[5, order] == 0)
    return Stems(
        first_pair,
        first_node,
        routes.pair_start,
        *tree,
        np.searchsorted(bare, first_node),
        (bare - root[bare]).astype(np.uint32),
        room,
    )
