"""The exception tree. The HTTP service and the command line each translate it in one place."""


class RowfitError(Exception):
    """Base of every error that rowfit raises on purpose."""


class SpecError(RowfitError, ValueError):
    """A model spec, a setting or an argument is not valid."""


class DataError(RowfitError, ValueError):
    """Rows cannot be read or learned. Nothing of their batch was applied."""


class FormatError(DataError):
    """The media type or file type is not one that rowfit reads."""


class SourceError(RowfitError):
    """A stored source is missing, unreadable or damaged, or has changed."""


class LimitError(RowfitError):
    """The work would exceed a configured limit."""


class BodyTooLargeError(LimitError):
    """A request's body exceeds a limit. The same rows may be accepted in smaller batches."""


class BusyError(RowfitError):
    """Too much work is waiting. The same request may succeed later."""


class ForbiddenError(RowfitError):
    """The caller may not do this, or may not read this location."""


class NotFoundError(RowfitError, LookupError):
    """No such model or job."""


class ConflictError(RowfitError):
    """The request does not fit the present state of a model or job."""


class DivergedError(RowfitError):
    """A solver's iterate ran away. The last good state is kept."""


class StorageError(RowfitError):
    """State could not be written, or what was written is damaged."""


class ServerError(RowfitError):
    """The server cannot be reached, or its answer makes no sense."""


class OutcomeUnknownError(StorageError, ServerError):
    """A change was applied whole or not at all, and it is not yet known which."""


def wire_names(error: RowfitError) -> tuple[str, str]:
    """Return the `type` of the error's problem document, and the name of its exception class.

    They differ for `BodyTooLargeError`, whose type is `LimitError` since released clients know only
    that.
    """
    cls = next(kind for kind in type(error).__mro__ if kind.__module__ == __name__)
    return LimitError.__name__ if cls is BodyTooLargeError else cls.__name__, cls.__name__
