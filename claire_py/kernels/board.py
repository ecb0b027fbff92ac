"""Where threads post orders, and take pieces of each other's. No Python runs, so no GIL is held.

An order's pieces are dealt into one pile for each thread, which thus meets the same voxels in one
order after another, and finds them in its cache. A thread whose pile is empty takes from the next.
Nothing waits for a thread that has not taken a piece, so one that is busy or asleep costs nothing.
"""

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import atomics
from claire_py.kernels.denormals import flush, restore
from claire_py.kernels.jit import inlined, unlocked
from claire_py.kernels.orders import CACHE_LINE, FIRST, LENGTH, PIECES, WORDS, enter

# Offsets in bytes. The board begins with its settings, and with a count of what was ever posted.
_THREADS, _GIVE_WAY, _POSTED, _FIRST_SLOT = 0, 8, 2 * CACHE_LINE, 4 * CACHE_LINE
# A slot holds an order's address, how many of its pieces are done, and how many each pile has left.
_ORDER, _DONE, _PILES, _PILE = 0, 2 * CACHE_LINE, 4 * CACHE_LINE, 2 * CACHE_LINE
_SLOTS = 16  # With more threads posting at once, none is left to help.
_LOOKS = 1000  # Between two offers of the core to another thread.
_PATIENCE = 3000  # Such offers, which take some milliseconds. Then a helper goes to sleep.
_ORDERS_AT_A_STRETCH = 256  # Then the main thread lets Python see to signals.


def new_board(threads: int) -> Array:
    board = np.zeros((_FIRST_SLOT + _SLOTS * (_PILES + threads * _PILE)) // 8, np.int64)
    board[_THREADS // 8], board[_GIVE_WAY // 8] = threads, atomics.giving_way()
    return board


@inlined
def _run_piece(order: int, piece: int, thread: int) -> None:
    first, length = atomics.read(order + 8 * FIRST), atomics.read(order + 8 * LENGTH)
    pieces = atomics.read(order + 8 * PIECES)
    start, stop = first + length * piece // pieces, first + length * (piece + 1) // pieces
    enter(order, start, stop, thread, piece)


@inlined
def _take_pieces(slot: int, threads: int, home: int, thread: int) -> None:
    """The order is read only with a piece in hand, since it cannot end before that is done."""
    done = 0
    for turn in range(threads):
        pile = (home + turn) % threads
        while True:
            left = atomics.read(slot + _PILES + pile * _PILE)
            if not left:
                break
            if atomics.swap(slot + _PILES + pile * _PILE, left, left - 1):
                order = atomics.read(slot + _ORDER)
                end = atomics.read(order + 8 * PIECES) * (pile + 1) // threads
                _run_piece(order, end - left, thread)
                done += 1
    if done:
        atomics.add(slot + _DONE, done)


@inlined
def _changes(word: int, value: int) -> bool:
    for _ in range(_LOOKS):  # noqa: SIM110
        if atomics.read(word) != value:
            return True
    return False


@unlocked
def carry_out(board: int, home: int, orders: int, count: int, alone: bool) -> None:
    """Run orders one after another. home: this thread's pile. Its workspace is the first."""
    threads, control = atomics.read(board + _THREADS), flush()
    for order in range(orders, orders + 8 * WORDS * count, 8 * WORDS):
        pieces, slot = atomics.read(order + 8 * PIECES), 0
        for number in range(0 if alone or threads == 1 or pieces == 1 else _SLOTS):
            place = board + _FIRST_SLOT + number * (_PILES + threads * _PILE)
            if atomics.swap(place + _ORDER, 0, order):
                slot = place
                break
        if not slot:
            for piece in range(pieces):
                _run_piece(order, piece, 0)
            continue
        atomics.write(slot + _DONE, 0)
        for pile in range(threads):
            size = pieces * (pile + 1) // threads - pieces * pile // threads
            atomics.write(slot + _PILES + pile * _PILE, size)
        atomics.add(board + _POSTED, 1)
        _take_pieces(slot, threads, home % threads, 0)
        done = 0
        while done < pieces:
            if not _changes(slot + _DONE, done):
                atomics.call(atomics.read(board + _GIVE_WAY))
            done = atomics.read(slot + _DONE)
        atomics.write(slot + _ORDER, 0)
    restore(control)


@unlocked
def assist(board: int, home: int, summons: Array, tireless: bool) -> bool:
    """Help with all that is posted, until `summons` is set. Return False if nothing comes."""
    threads, called = atomics.read(board + _THREADS), np.int64(summons.ctypes.data)
    seen, idle, rounds, control = -1, 0, 0, flush()
    while not atomics.read(called) and idle < _PATIENCE and rounds < _ORDERS_AT_A_STRETCH:
        if _changes(board + _POSTED, seen):
            seen, idle, rounds = atomics.read(board + _POSTED), 0, rounds + (not tireless)
            for number in range(_SLOTS):
                slot = board + _FIRST_SLOT + number * (_PILES + threads * _PILE)
                if atomics.read(slot + _ORDER):
                    _take_pieces(slot, threads, home, home + 1)
        else:
            atomics.call(atomics.read(board + _GIVE_WAY))
            idle += 1
    restore(control)
    return idle < _PATIENCE
