package ampoule

import kotlinx.coroutines.CoroutineDispatcher
import kotlinx.coroutines.Dispatchers
import kotlin.coroutines.Continuation
import kotlin.coroutines.ContinuationInterceptor
import kotlin.coroutines.resume

/**
 * Resumes a coroutine that Rust has woken, but never on Rust's own thread.
 *
 * One without a dispatcher, as in `suspend fun main`, would run there, and the engine would stand still meanwhile.
 */
internal fun <T> Continuation<T>.resumeElsewhere(value: T) {
    val dispatcher = context[ContinuationInterceptor] as? CoroutineDispatcher
    if (dispatcher?.isDispatchNeeded(context) == true) {
        resume(value)
    } else {
        Dispatchers.Default.dispatch(context) { resume(value) }
    }
}
