package ampoule

import kotlinx.coroutines.NonCancellable
import kotlinx.coroutines.withContext

/** The body of [Node.use]. */
internal suspend fun <R> Node.shutDownAfter(block: suspend (Node) -> R): R = try {
    block(this)
} finally {
    withContext(NonCancellable) {
        try {
            shutdown()
        } finally {
            close()
        }
    }
}
