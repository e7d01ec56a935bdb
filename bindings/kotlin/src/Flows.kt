// Ampoule's streams as flows.

package ampoule

import kotlinx.coroutines.currentCoroutineContext
import kotlinx.coroutines.ensureActive
import kotlinx.coroutines.flow.Flow
import kotlinx.coroutines.flow.FlowCollector
import kotlinx.coroutines.flow.map
import kotlinx.coroutines.flow.onStart

/** The events. If a collector is cancelled, the next one goes on with the first event that it did not get. */
fun Events.asFlow(): Flow<Event> = StreamFlow(::ready, ::take)

/** The changes to the page, of which the first insert all that it has. */
fun Timeline.asFlow(): Flow<List<TimelineChange>> = StreamFlow(::ready, ::take)

/** The whole page: now, and after each change. */
fun Timeline.snapshots(): Flow<List<TimelineItem>> = snapshots(asFlow(), ::take, ::items)

/** The changes to the list, of which the first insert all that it has. */
fun ConversationList.asFlow(): Flow<List<ConversationChange>> = StreamFlow(::ready, ::take)

/** The whole list: now, and after each change. */
fun ConversationList.snapshots(): Flow<List<Conversation>> = snapshots(asFlow(), ::take, ::items)

/** The hits, the newest first. */
fun Search.asFlow(): Flow<SearchHit> = StreamFlow(::ready, ::take)

/** The typing notices. */
fun TypingNotices.asFlow(): Flow<Typing> = StreamFlow(::ready, ::take)

/** Whether the node is online: now, and whenever that changes. */
fun Connectivity.asFlow(): Flow<Boolean> = StreamFlow(::ready, ::take)

/** The reports on long operations. */
fun ProgressReports.asFlow(): Flow<ProgressReport> = StreamFlow(::ready, ::take)

/** The reports on uploads and downloads. */
fun Transfers.asFlow(): Flow<Transfer> = StreamFlow(::ready, ::take)

/** The `flow` builder would not do: it checks for cancellation after an item is taken, and so would drop that one. */
private class StreamFlow<T : Any>(private val ready: suspend () -> Boolean, private val take: () -> T?) : Flow<T> {
    override suspend fun collect(collector: FlowCollector<T>) {
        while (true) {
            currentCoroutineContext().ensureActive()
            val item = take()
            if (item != null) {
                collector.emit(item)
            } else if (!ready()) {
                return
            }
        }
    }
}

/** A list's first changes are there from its start, so taking once gives its present items without a wait. */
private fun <T> snapshots(changes: Flow<Any>, take: () -> Any?, items: () -> List<T>): Flow<List<T>> =
    changes.map { items() }.onStart {
        take()
        emit(items())
    }
