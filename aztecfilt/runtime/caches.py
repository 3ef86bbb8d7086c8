"""Results that are kept with the object that they were worked out from, and go when it does."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def kept_with_first_argument(most: int) -> Callable[[F], F]:
    """As `functools.lru_cache`, but each first argument holds its own `most` results."""

    def decorate(function: F) -> F:
        name = f"_results_of_{function.__name__}"
        lock = threading.Lock()

        @functools.wraps(function)
        def remembering(owner: object, *arguments: object) -> object:
            results = vars(owner).setdefault(name, OrderedDict())
            with lock:
                if arguments in results:
                    results.move_to_end(arguments)
                    return results[arguments]
            result = function(owner, *arguments)
            with lock:
                result = results.setdefault(arguments, result)
                if len(results) > most:
                    results.popitem(last=False)
            return result

        return cast(F, remembering)

    return decorate
