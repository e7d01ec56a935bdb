// The Kotlin counterpart of read_backlog.py.

package benches

import ampoule.*
import kotlinx.coroutines.flow.filterIsInstance
import kotlinx.coroutines.flow.take
import java.io.File
import kotlin.time.DurationUnit.SECONDS
import kotlin.time.measureTime

const val PAGE_LEN = 1000

suspend fun main(arguments: Array<String>) {
    Node.open(Home(File(arguments[0]))).use { node ->
        if (arguments.size == 1) readBacklog(node) else readEvents(node, arguments[1].toInt())
    }
}

suspend fun readBacklog(node: Node) {
    var read = 0
    val syncing = measureTime { node.sync() }
    val reading = measureTime {
        val channel = node.group("team").general()
        var messages = channel.history(Page.First(PAGE_LEN))
        while (messages.isNotEmpty()) {
            read += messages.sumOf { it.text.orEmpty().length }
            messages = channel.history(Page.After(messages.last().position, PAGE_LEN))
        }
    }
    println("$read ${syncing.toDouble(SECONDS)} ${reading.toDouble(SECONDS)}")
}

suspend fun readEvents(node: Node, count: Int) {
    var read = 0
    node.events(after = 0).asFlow().filterIsInstance<Event.Message>().take(count).collect {
        read += 1
        if (read % (count / 10) == 0) {
            println(File("/proc/self/statm").readText().split(" ")[1])
        }
    }
}
