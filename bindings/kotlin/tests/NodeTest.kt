import ampoule.*
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.async
import kotlinx.coroutines.cancelAndJoin
import kotlinx.coroutines.delay
import kotlinx.coroutines.flow.collect
import kotlinx.coroutines.flow.first
import kotlinx.coroutines.flow.toList
import kotlinx.coroutines.launch
import kotlinx.coroutines.runBlocking
import kotlinx.coroutines.withContext
import kotlinx.coroutines.withTimeout
import kotlinx.coroutines.withTimeoutOrNull
import java.net.InetAddress
import java.net.ServerSocket
import java.time.Duration
import java.time.Instant
import kotlin.random.Random
import kotlin.test.Test
import kotlin.test.assertContentEquals
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.test.assertFalse
import kotlin.test.assertTrue
import kotlin.time.Duration.Companion.days
import kotlin.time.Duration.Companion.microseconds

class NodeTest {
    @Test
    fun `the first chat runs`() = onSite {
        val java = listOf("java", "-classpath", System.getProperty("java.class.path"), "FirstChatKt")
        val chat = ProcessBuilder(java + invite("ana") + invite("bo")).directory(folder).redirectErrorStream(true)
        assertEquals("ana: Hello, Bo\n", chat.start().inputReader().readText())
    }

    @Test
    fun `a new app has the defaults of a phone`() = onSite {
        val ana = join("ana", Home(folder.resolve("ana")))
        assertTrue(ana.asksBeforeJoining() && ana.hasDirectoryOnDemand())
        assertEquals(0, ana.cacheSettings().fetchBelow)
    }

    @Test
    fun `a timeline follows replies, edits and reactions`() = onSite {
        val (ana, bo, anas, bos) = team()
        val timeline = bos.timeline(Page.Last(50))
        listOf(ana, bo).forEach { it.connect() }
        val question = anas.send("When? ⏰")
        val answer = anas.send("Fiday", replyTo = question)
        anas.edit(answer, "Friday")
        anas.react(question, "👍")

        fun messages(items: List<TimelineItem>) = items.filterIsInstance<TimelineItem.Message>().map { it.message }
        val shown = messages(timeline.snapshots().first { items -> messages(items).any { it.reactions.isNotEmpty() } })
        assertEquals(listOf("When? ⏰" to null, "Friday" to question), shown.map { it.text to it.replyTo })
        assertTrue(Duration.between(shown[0].sentAt, Instant.now()).toMinutes() in 0..2)
        assertFalse("When" in shown[0].toString())
        assertEquals(shown, messages(timeline.snapshots().first()), "a second collector starts with the whole page")
        assertEquals(2, bo.conversationList().snapshots().first().single().unread)
        assertEquals(listOf(answer), bo.search("FRIDAY").asFlow().toList().map { it.message.reference })
    }

    @Test
    fun `collectors that are cancelled again and again lose no event`() = onSite {
        val (ana, bo, anas) = team()
        val (events, seen) = bo.events().asFlow() to mutableListOf<String>()
        val texts = List(600) { "$it" }
        listOf(ana, bo).forEach { it.connect() }
        launch { texts.chunked(20).forEach { anas.sendAll(it) } }
        val random = Random(1)
        var collectors = 0
        while (seen.lastOrNull() != texts.last()) {
            val collector = launch { events.collect { (it as? Event.Message)?.message?.text?.let(seen::add) } }
            val deadline = System.nanoTime() + random.nextInt(1000).microseconds.inWholeNanoseconds
            while (System.nanoTime() < deadline) Thread.onSpinWait()
            collector.cancelAndJoin()
            collectors += 1
        }
        assertEquals(texts, seen)
        assertTrue(collectors > 20)
    }

    @Test
    fun `cancelling a sync closes its socket`() = onSite {
        val ana = join("ana")
        ServerSocket(0, 1, InetAddress.getLoopbackAddress()).use { silent ->
            val sync = launch { ana.syncWith("wss://127.0.0.1:${silent.localPort}") }
            withContext(Dispatchers.IO) { silent.accept() }.use { socket ->
                sync.cancelAndJoin()
                socket.soTimeout = 3000
                socket.getInputStream().readAllBytes()
            }
        }
    }

    @Test
    fun `a coroutine without a dispatcher does not hold the engine up`() = onSite {
        val ana = join("ana")
        withContext(Dispatchers.Unconfined) {
            ana.createGroup("team")
            assertEquals(1, runBlocking { withTimeout(10_000) { ana.groups() } }.size)
        }
    }

    @Test
    fun `errors have a class for their kind, and a plain message`() = onSite {
        val ana = join("ana")
        val error = assertFailsWith<AmpouleException.UnknownGroup> { ana.group("nowhere") }
        assertEquals("nowhere" to error.message, error.details.subject to error.details().text)
        assertFailsWith<AmpouleException.InvalidInput> { ana.conversations(limit = -1) }
        assertFailsWith<AmpouleException.InvalidInput> { ana.setPatience((-1).days) }
        assertFailsWith<AmpouleException.InvalidInput> { ana.createGroup("team").general().delete("no reference") }
        assertFailsWith<InternalException> { panicForTest() }
    }

    @Test
    fun `a node that is shut down or released gives errors`() = onSite {
        val (ana, _, anas) = team()
        nodes.remove(ana)
        val flows = with(ana) { listOf(events().asFlow(), typing().asFlow(), connectivity().asFlow()) }
        val collectors = flows.map { async { assertFailsWith<AmpouleException.Closed> { it.collect() } } }
        ana.use { delay(100) }
        collectors.forEach { it.await() }
        assertFailsWith<AmpouleException.Closed> { anas.send("late") }
        assertFailsWith<IllegalStateException> { ana.sync() }
    }

    @Test
    fun `a locked home is suspended, resumed and opened with its key alone`() = onSite {
        val (path, key) = folder.resolve("ana") to HomeKey.fromBytes(Random.nextBytes(32))
        val ana = join("ana", Home(path, key))
        val team = ana.createGroup("team", Policy(keepMessages = 30.days))
        ana.suspend()
        assertEquals(null, withTimeoutOrNull(200) { team.policy() })
        ana.resume()
        assertEquals(30.days, team.policy().keepMessages)
        ana.shutdown()
        assertFailsWith<AmpouleException.Locked> { Node.open(Home(path)) }
        Node.open(Home(path, key)).use { assertEquals("ana", it.identity().name) }
    }

    @Test
    fun `an attachment comes back after a drill and a recovery`() = onSite {
        val (ana, bo, anas) = team()
        val data = Random.nextBytes(1_500_000)
        val message = anas.attachBytes(data, "noise.bin", AttachmentOptions(caption = "Listen"))
        listOf(ana, bo).forEach { it.sync() }
        assertTrue(bo.drill(Recovery(kit("bo"))).isOk())
        Node.recover(Home(folder.resolve("new")), Recovery(kit("bo"))).use { recovered ->
            assertEquals(1, recovered.recovered()?.messages)
            assertContentEquals(data, recovered.group("team").general().readAttachment(message))
        }
    }
}
