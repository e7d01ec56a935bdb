// A real relay, and devices in a temporary folder.

import ampoule.*
import kotlinx.coroutines.CoroutineScope
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.runBlocking
import kotlinx.coroutines.withTimeout
import java.io.File
import kotlin.io.path.createTempDirectory
import kotlin.time.Duration.Companion.minutes

class Site(val folder: File, scope: CoroutineScope) : CoroutineScope by scope {
    val nodes = mutableListOf<Node>()

    fun command(vararg arguments: String): Process =
        ProcessBuilder(System.getenv("AMPOULE"), "--home", "$folder/relay", *arguments)
            .redirectError(ProcessBuilder.Redirect.DISCARD)
            .start()

    fun invite(name: String) = command("invite", name).inputReader().readText().trim()

    fun kit(name: String) = Kit(folder.resolve("$name.kit"), "six geese cross a pond")

    suspend fun join(name: String, home: Home = Home(folder.resolve(name), askBeforeJoining = false)) =
        Node.join(home, invite(name), kit(name)).also(nodes::add)

    /** Ana and Bo, and the general channel of their group on each. */
    suspend fun team(): Team {
        val (ana, bo) = join("ana") to join("bo")
        ana.createGroup("team").add(listOf("bo"), Role.WRITER)
        repeat(2) { listOf(ana, bo).forEach { it.sync() } }
        return Team(ana, bo, ana.group("team").general(), bo.group("team").general())
    }
}

data class Team(val ana: Node, val bo: Node, val anas: Channel, val bos: Channel)

fun onSite(test: suspend Site.() -> Unit): Unit = runBlocking(Dispatchers.Default) {
    withTimeout(3.minutes) {
        val site = Site(createTempDirectory().toFile(), this)
        val relay = site.command("relay", "--listen", "127.0.0.1:0")
        try {
            checkNotNull(relay.inputReader().readLine()) { "the relay did not start" }
            site.test()
            site.nodes.forEach { it.shutdown() }
        } finally {
            relay.destroyForcibly().waitFor()
            site.folder.deleteRecursively()
        }
    }
}
