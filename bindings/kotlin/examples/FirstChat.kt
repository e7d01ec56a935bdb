import ampoule.*
import kotlinx.coroutines.flow.filterIsInstance
import kotlinx.coroutines.flow.first
import java.io.File

suspend fun main(invites: Array<String>) {
    Node.join(Home(File("ana")), invites[0], Kit(File("ana.kit"), "six geese cross a pond")).use { ana ->
        Node.join(Home(File("bo")), invites[1], Kit(File("bo.kit"), "another passphrase")).use { bo ->
            val events = bo.events().asFlow()
            ana.connect()
            bo.connect()

            val team = ana.createGroup("team")
            team.add(listOf("bo"), Role.WRITER)
            team.general().send("Hello, Bo")

            bo.accept(events.filterIsInstance<Event.Invited>().first().group)
            val message = events.filterIsInstance<Event.Message>().first { it.message.text != null }.message
            println("${message.sender}: ${message.text}")
        }
    }
}
