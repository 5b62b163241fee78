"""A lean loop round rclpy's wait set.

rclpy's executor rebuilds its whole wait set and makes a coroutine for every message, which at the
IMU's rate costs more CPU than tracking does. Here it serves only services and clients.
"""

from collections.abc import Callable

from rclpy.exceptions import InvalidHandle
from rclpy.executors import SingleThreadedExecutor
from rclpy.guard_condition import GuardCondition
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.subscription import Subscription

_FOREVER = -1


def spin(node: Node, bell: GuardCondition, go_on: Callable[[], bool]) -> None:
    """`go_on` is called after every wake-up, such as one by the bell."""
    executor, sizes, waiting = SingleThreadedExecutor(context=node.context), None, None
    executor.add_node(node)
    try:
        while go_on():
            subscriptions, timers = tuple(node.subscriptions), tuple(node.timers)
            clients, services = tuple(node.clients), tuple(node.services)
            wanted = len(subscriptions), 1, len(timers), len(clients), len(services), 0
            if waiting is None or wanted != sizes:
                sizes, waiting = wanted, rclpy_implementation.WaitSet(*wanted, node.context.handle)
            waiting.clear_entities()
            waiting.add_guard_condition(bell.handle)
            for entities, add in (
                (subscriptions, waiting.add_subscription),
                (timers, waiting.add_timer),
                (clients, waiting.add_client),
                (services, waiting.add_service),
            ):
                for entity in entities:
                    add(entity.handle)
            waiting.wait(_FOREVER)
            ready = waiting.get_ready_entities("subscription")
            ready_subscriptions = [s for s in subscriptions if s.handle.pointer in ready]
            ticking = waiting.get_ready_entities("timer")
            called = waiting.get_ready_entities("service") or waiting.get_ready_entities("client")
            for subscription in ready_subscriptions:
                _receive(subscription)
            for timer in timers if ticking else ():
                if timer.is_ready():
                    timer.handle.call_timer()
                    timer.callback()
            if called:
                executor.spin_once(timeout_sec=0)
    finally:
        executor.remove_node(node)


def _receive(subscription: Subscription) -> None:
    try:
        with subscription.handle:
            taken = subscription.handle.take_message(subscription.msg_type, False)
    except InvalidHandle:  # an earlier callback has destroyed it
        return
    if taken is not None:
        subscription.callback(taken[0])
