"""A lean loop round rclpy's wait set.

rclpy's executor rebuilds its whole wait set and makes a coroutine for every message, which at the
IMU's rate costs more CPU than tracking does. Here it serves only services and clients.

Each entity in a wait set costs DDS some work at every wake-up. So while messages come quickly the
loop waits for the subscriptions alone, and for everything only when a timer or `_ROUND_S` is due.
"""

import math
import time
from collections.abc import Callable
from typing import Any

from rclpy.clock import ClockType
from rclpy.exceptions import InvalidHandle
from rclpy.executors import SingleThreadedExecutor
from rclpy.guard_condition import GuardCondition
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.subscription import Subscription

_FOREVER = -1
_ROUND_S = 0.04  # the longest that a service waits
_QUICK_S = 0.015  # between two wake-ups


def set_resting(subscription: Subscription, resting: bool) -> None:
    """A resting subscription wakes nobody. Its messages wait in DDS for `take` or `drain`."""
    subscription.resting = resting


def take(subscription: Subscription) -> Any:
    """The next message, or None."""
    try:
        with subscription.handle:
            taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
    except InvalidHandle:  # an earlier callback has destroyed it
        return None
    return taken and taken[0]


def drain(subscription: Subscription) -> None:
    while (message := take(subscription)) is not None:
        subscription.callback(message)


def retime(timer: Any, hz: float) -> None:
    if abs(timer.timer_period_ns * hz - 1e9) > 1e3:
        timer.timer_period_ns = int(min(1e9 / hz, 1e18))
        timer.reset()


def spin(node: Node, bell: GuardCondition, go_on: Callable[[], bool]) -> None:
    """`go_on` is called after every wake-up, such as one by the bell."""
    executor, waiter = SingleThreadedExecutor(context=node.context), _Waiter(node, bell)
    executor.add_node(node)
    timers: list = []  # on ROS time, whose next tick cannot be foreseen
    round_s = woken_s = 0.0
    try:
        while go_on():
            now_s = time.monotonic()
            quick, woken_s = now_s - woken_s < _QUICK_S, now_s
            if quick and now_s < round_s:
                waiter.wait(int(1e9 * (round_s - now_s)), timers)
                continue
            every_timer = list(node.timers)
            if waiter.wait(_FOREVER, every_timer, tuple(node.clients), tuple(node.services)):
                executor.spin_once(timeout_sec=0)
            timers, next_s = [], _ROUND_S
            for timer in node.timers:
                if timer.clock.clock_type == ClockType.STEADY_TIME:
                    next_s = min(next_s, _seconds_until(timer))
                else:
                    timers.append(timer)
            round_s = time.monotonic() + next_s
    finally:
        executor.remove_node(node)


def _seconds_until(timer: Any) -> float:
    return math.inf if timer.is_canceled() else timer.time_until_next_call() * 1e-9


class _Waiter:
    def __init__(self, node: Node, bell: GuardCondition) -> None:
        self._node, self._bell = node, bell.handle
        self._sets: dict[tuple[int, ...], Any] = {}  # by their sizes

    def wait(
        self, timeout_ns: int, timers: list, clients: tuple = (), services: tuple = ()
    ) -> bool:
        """Serves subscriptions and timers, and says whether a client or a service is ready."""
        subscriptions = [s for s in self._node.subscriptions if not getattr(s, "resting", False)]
        sizes = len(subscriptions), 1, len(timers), len(clients), len(services), 0
        if (waiting := self._sets.get(sizes)) is None:
            waiting = rclpy_implementation.WaitSet(*sizes, self._node.context.handle)
            self._sets[sizes] = waiting
        waiting.clear_entities()
        waiting.add_guard_condition(self._bell)
        for subscription in subscriptions:
            waiting.add_subscription(subscription.handle)
        for timer in timers:
            waiting.add_timer(timer.handle)
        for client in clients:
            waiting.add_client(client.handle)
        for service in services:
            waiting.add_service(service.handle)
        waiting.wait(timeout_ns)
        ready = [s for k, s in enumerate(subscriptions) if waiting.is_ready("subscription", k)]
        ticking = timers and waiting.get_ready_entities("timer")
        called = services and waiting.get_ready_entities("service")
        answered = clients and waiting.get_ready_entities("client")
        for subscription in ready:
            if (message := take(subscription)) is not None:
                subscription.callback(message)
        for timer in timers if ticking else ():
            if timer in self._node.timers and timer.is_ready():
                timer.handle.call_timer()
                timer.callback()
        return bool(called or answered)
